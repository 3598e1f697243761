"""Opens the live CAN buses, reads them in turn, and opens them again when they fail."""

import errno
import logging
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextlib import suppress
from threading import Event, Thread

import can

from cellward.errors import CellwardError
from cellward_edge.bus.decoder import Decoder
from cellward_edge.gateway.backends import open_bus
from cellward_edge.gateway.config import RECORDING, AgentConfig
from cellward_edge.profile import MAIN_BUS, Profile

SEND_WITHIN_S = 0.05
TURN_S = 0.02  # the wait on one bus, while the others' frames queue in the kernel
REOPEN_AFTER_S = 5.0
OPENED_WITHIN_S = 0.1  # a bus that takes longer to open is left to its thread, and taken up at a later tick
FAILED_SENDS = 50  # in a row, after which the adapter counts as failed
TORN_FRAMES = 20  # unreadable frames in a row, after which it does too
NOISY_TICKS = 3  # with only error frames; fewer are normal while a bus falls asleep or wakes
MAX_FRAMES = 50_000
BUS_OFF, NOT_ACKNOWLEDGED = 0x40, 0x20  # in a SocketCAN error frame's ID
WIRING = "check the bit rate and the wiring"
DOWN = "the interface is down; give bus.bitrate, and the package's cellward-can service brings it up"

log = logging.getLogger(__name__)


def _code(error: Exception) -> object:
    return getattr(error, "error_code", None) or getattr(error, "errno", None)


def _is_full(error: Exception) -> bool:
    """Whether the send queue is full, as on a sleeping bus that acknowledges nothing. Reopening would not help."""
    return _code(error) in (errno.ENOBUFS, errno.EAGAIN) or "buffer full" in str(error)


class Port:
    """One CAN bus. It turns every exception of python-can's back end into a `fault`, and keeps trying.

    A fault of the adapter ends when that has been open for a while. A fault of the bus itself ends only with a frame,
    since a dead bus is as quiet as a sleeping one.
    """

    def __init__(self, name: str, opener: Callable[[], can.BusABC]) -> None:
        self.name, self._open = name, opener
        self.bus: can.BusABC | None = None
        self._adapter_fault: str | None = None
        self._bus_fault: str | None = None
        self._opening: Future[can.BusABC] | None = None
        self._wait_s, self._heard, self._errors = REOPEN_AFTER_S, False, False
        self._failed_sends = self._torn = self._noisy_ticks = 0
        try:
            self.bus = opener()
        except CellwardError as error:
            self._fail(str(error))

    @property
    def fault(self) -> str | None:
        return self._adapter_fault or self._bus_fault

    def _say(self, cause: str) -> None:
        if not self.fault:
            log.warning("The CAN bus %s has failed, and is tried until it works: %s", self.name, cause)

    def _fail(self, cause: str) -> None:
        self._say(cause)
        self._adapter_fault, self._wait_s, self._heard = cause, REOPEN_AFTER_S, False
        self.close()

    def _fail_with(self, error: Exception) -> None:
        self._fail(DOWN if _code(error) == errno.ENETDOWN else (str(error) or repr(error)).splitlines()[0][:200])

    def receive(self, timeout_s: float) -> can.Message | None:
        try:
            frame = self.bus.recv(timeout_s) if self.bus else None
        except Exception as error:
            self._torn += 1  # a back end that parses text raises anything on a torn line
            if isinstance(error, can.CanError | OSError) or self._torn >= TORN_FRAMES:
                self._fail_with(error)
            return None
        if frame and frame.is_error_frame:
            self._errors |= not frame.arbitration_id & NOT_ACKNOWLEDGED
            if frame.arbitration_id & BUS_OFF:
                self._fail(cause := f"bus off; {WIRING}")
                self._bus_fault = cause
        elif frame:
            frame.channel, self._heard, self._torn = self.name, True, 0
        return frame

    def send(self, frame: can.Message) -> None:
        """Send a frame, or drop it if it cannot go now: a late command is worse than none."""
        frame.channel = None  # or SocketCAN would look for an interface of that name
        try:
            if self.bus:
                self.bus.send(frame, SEND_WITHIN_S if not self._failed_sends else 0)
                self._failed_sends = 0
        except Exception as error:
            self._failed_sends += 1
            if self._failed_sends % FAILED_SENDS == 0 and not _is_full(error):
                self._fail_with(error)
            elif self._failed_sends == FAILED_SENDS:
                log.warning("The CAN bus %s takes none of our frames. Is it asleep, or set to listen only?", self.name)

    def tend(self, dt_s: float) -> None:
        """Update the fault once a tick, and reopen a closed bus. SocketCAN's own state always says that all is well."""
        self._wait_s -= dt_s
        self._noisy_ticks = self._noisy_ticks + 1 if self._errors and not self._heard else 0
        had_fault = self.fault
        if self.bus is None:
            self._reopen()
        elif self._heard:
            self._adapter_fault = self._bus_fault = None
        elif self._noisy_ticks >= NOISY_TICKS:
            self._say(cause := f"only error frames; {WIRING}")
            self._bus_fault = cause
        elif self._wait_s <= 0:
            self._adapter_fault = None
        if had_fault and not self.fault:
            log.info("The CAN bus %s works again.", self.name)
        self._errors = self._heard = False

    def _reopen(self) -> None:
        """Open the bus in a thread, since a driver may take seconds, and the other buses must be read meanwhile."""
        if self._opening is None and self._wait_s <= 0:
            self._opening = Future()
            Thread(target=self._open_for, args=(self._opening,), daemon=True).start()
        if opening := self._opening:
            with suppress(TimeoutError):
                error = opening.exception(OPENED_WITHIN_S)
                self.bus, self._opening = None if error else opening.result(), None
                self._adapter_fault = str(error) if error else self._adapter_fault
                self._wait_s, self._torn = REOPEN_AFTER_S, 0

    def _open_for(self, opening: Future[can.BusABC]) -> None:
        try:
            opening.set_result(self._open())
        except Exception as error:
            opening.set_exception(error)

    def close(self) -> None:
        bus, self.bus = self.bus, None
        if bus:
            with suppress(Exception):
                bus.shutdown()


class Ports:
    """All of the gateway's CAN buses."""

    def __init__(self, ports: Iterable[Port]) -> None:
        self.by_name = {port.name: port for port in ports}

    @classmethod
    def open(cls, config: AgentConfig, profile: Profile, filtered: bool = True) -> "Ports":
        decoder, settings = Decoder(profile), config.every_bus
        for name in set(profile.every_bus) ^ set(settings):
            raise CellwardError(f"[buses.{name}] must be in both the agent's configuration and its profile.")

        def port(name: str) -> Port:
            own, more = settings[name], dict[str, object]()
            if filtered and own.interface == "socketcan":
                more["can_filters"] = decoder.filters(name)
            if own.interface == "slcan":
                more["listen_only"] = config.listens_only(own)
            made = Port(name, lambda: open_bus(own, profile.every_bus[name].log_channel, **more))
            if made.fault and (own.interface == RECORDING or own.clock == "bench"):  # retrying these is futile
                raise CellwardError(made.fault)
            return made

        return cls(map(port, sorted(settings, key=lambda name: name != MAIN_BUS)))

    @property
    def faults(self) -> dict[str, str]:
        return {name: port.fault for name, port in self.by_name.items() if port.fault}

    def gather(self, left_s: Callable[[], float], stopping: Event) -> list[can.Message]:
        """Receive frames from all buses until `left_s` returns no more time."""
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
        """Drop the frames that queued up while the agent did not run."""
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
