"""The live buses: opened, read in turns, and opened again when they fail."""

import logging
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from threading import Event
from typing import Any

import can

from cellward.errors import CellwardError
from cellward_edge.bus.decoder import Decoder, same_channel
from cellward_edge.bus.recordings import Recording
from cellward_edge.gateway.config import AgentConfig, BusSettings
from cellward_edge.profile import MAIN_BUS, Profile

SEND_WITHIN_S = 0.05
TURN_S = 0.02  # for which one bus is waited on while the others' frames queue in the kernel
REOPEN_AFTER_S = 5.0
FAILED_SENDS = (
    50  # in a row. A sleeping bus acknowledges nothing either, but it takes no more than a wake-up to end that
)
MAX_FRAMES = 50_000
BUS_OFF = 0x40  # in a SocketCAN error frame's ID
RECORDING = "recording"
_FAULTS = (can.CanError, OSError, ValueError)

log = logging.getLogger(__name__)


class RecordedBus(can.BusABC):
    """A recording at its own pace, over and over, to try an installation with no vehicle. Nothing can be sent."""

    def __init__(self, path: Path, log_channel: int | str | None) -> None:
        self._path, self._wanted = path, log_channel
        self._frames, self._began = Recording(path).timed(), time.monotonic()
        self._next = next(self._frames, None)
        super().__init__(str(path))

    def _recv_internal(self, timeout: float | None) -> tuple[can.Message | None, bool]:
        if self._next is None:
            self._frames, self._began = Recording(self._path).timed(), time.monotonic()
        elif (wait_s := self._began + self._next[0] - time.monotonic()) > 0:
            time.sleep(min(wait_s, timeout or 0))
            return None, False
        frame, self._next = self._next and self._next[1], next(self._frames, None)
        return frame if frame and (self._wanted is None or same_channel(self._wanted, frame.channel)) else None, False

    def send(self, msg: can.Message, timeout: float | None = None) -> None:
        raise can.CanOperationError("a recording takes no frames")


def open_bus(settings: BusSettings, log_channel: int | str | None = None, **more: Any) -> can.BusABC:
    if settings.interface == RECORDING and settings.file:
        return RecordedBus(settings.file, log_channel)
    options: dict[str, Any] = {"fd": True} if settings.interface == "socketcan" else {}  # it takes classic frames too
    options |= more | settings.options
    try:
        return can.Bus(settings.channel, settings.interface, ignore_config=True, **options)
    except (*_FAULTS, TypeError, NotImplementedError) as error:
        raise CellwardError(
            f'The CAN bus "{settings.channel}" ({settings.interface}) cannot be opened: {error}. '
            "Bring it up, or check [bus] in the configuration."
        ) from None


class Port:
    def __init__(self, name: str, opener: Callable[[], can.BusABC]) -> None:
        self.name, self._open = name, opener
        self.bus: can.BusABC | None = opener()
        self.fault: str | None = None
        self._reopen_in_s, self._failed_sends, self._errors, self._heard = 0.0, 0, 0, False

    def _fail(self, cause: object) -> None:
        if not self.fault:
            log.warning("The CAN bus %s has failed (%s). It is opened again until it works.", self.name, cause)
        self.fault, self._reopen_in_s = str(cause), REOPEN_AFTER_S
        self.close()

    def receive(self, timeout_s: float) -> can.Message | None:
        try:
            frame = self.bus.recv(timeout_s) if self.bus else None
        except _FAULTS as error:
            self._fail(error)
            return None
        if frame and frame.is_error_frame:
            self._errors += 1
            if frame.arbitration_id & BUS_OFF:
                self._fail("bus off")
        elif frame:
            frame.channel, self._heard = self.name, True
        return frame

    def send(self, frame: can.Message) -> None:
        """A frame that cannot go now is dropped: a late command is worse than none."""
        frame.channel = None  # or SocketCAN would look for an interface of that name
        try:
            if self.bus:
                self.bus.send(frame, SEND_WITHIN_S if not self._failed_sends else 0)
                self._failed_sends = 0
        except _FAULTS as error:
            self._failed_sends += 1
            if self._failed_sends % FAILED_SENDS == 0:
                self._fail(error)

    def tend(self, dt_s: float) -> None:
        """Once a tick. The driver's own state is not asked, since SocketCAN's always says that all is well."""
        self._reopen_in_s -= dt_s
        if self.bus is None:
            if self._reopen_in_s <= 0:
                self._reopen_in_s = REOPEN_AFTER_S
                with suppress(CellwardError):
                    self.bus = self._open()
        elif self._errors and not self._heard:
            self.fault, self._reopen_in_s = "only error frames; check the bit rate and the wiring", REOPEN_AFTER_S
        elif self.fault and (self._heard or self._reopen_in_s <= 0):
            log.info("The CAN bus %s works again.", self.name)
            self.fault = None
        self._errors, self._heard = 0, False

    def close(self) -> None:
        bus, self.bus = self.bus, None
        if bus:
            with suppress(*_FAULTS):
                bus.shutdown()


class Ports:
    def __init__(self, ports: Iterable[Port]) -> None:
        self.by_name = {port.name: port for port in ports}

    @classmethod
    def open(cls, config: AgentConfig, profile: Profile, filtered: bool = True) -> "Ports":
        decoder, settings = Decoder(profile), config.buses | {MAIN_BUS: config.bus}
        for name in set(profile.every_bus) ^ set(settings):
            raise CellwardError(f"[buses.{name}] must be in both the agent's configuration and its profile.")

        def port(name: str) -> Port:
            in_kernel = filtered and settings[name].interface == "socketcan"
            more = {"can_filters": decoder.filters(name)} if in_kernel else {}
            return Port(name, lambda: open_bus(settings[name], profile.every_bus[name].log_channel, **more))

        return cls(map(port, sorted(settings, key=lambda name: name != MAIN_BUS)))

    @property
    def faults(self) -> dict[str, str]:
        return {name: port.fault for name, port in self.by_name.items() if port.fault}

    def gather(self, left_s: Callable[[], float], stopping: Event) -> list[can.Message]:
        """Every frame until no time is left."""
        frames: list[can.Message] = []
        while (wait_s := left_s()) > 0:
            working = [port for port in self.by_name.values() if port.bus]
            if not working and stopping.wait(wait_s):
                break
            found = [frame for port in working if (frame := port.receive(0))] if len(working) > 1 else []
            if not found and working and (frame := working[0].receive(min(wait_s, TURN_S) if working[1:] else wait_s)):
                found = [frame]
            if len(frames) < MAX_FRAMES:
                frames += found
        return frames

    def discard(self) -> None:
        """Frames that queued up while we did not run are old."""
        for port in self.by_name.values():
            for _ in range(MAX_FRAMES):
                if not port.receive(0):
                    break

    def send(self, frames: Iterable[can.Message]) -> None:
        for frame in frames:
            self.by_name[str(frame.channel or MAIN_BUS)].send(frame)

    def tend(self, dt_s: float) -> None:
        for port in self.by_name.values():
            port.tend(dt_s)

    def close(self) -> None:
        for port in self.by_name.values():
            port.close()
