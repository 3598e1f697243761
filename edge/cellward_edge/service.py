"""The agent with its disk, its broker and its bus."""

import logging
import sqlite3
import struct
import time
from collections.abc import Callable, Iterable
from threading import Event

import can

from cellward.bus import BENCH_CLOCK_ID, BENCH_ECHO_ID
from cellward.errors import CellwardError
from cellward.messages import Progress
from cellward_edge.agent import Agent
from cellward_edge.config import AgentConfig, BusSettings
from cellward_edge.profile import read_profile
from cellward_edge.store import Store
from cellward_edge.uplink import Uplink

TICK_S = 1.0
STALLED_AFTER_S = 2.0  # by then the vehicle's dead man has let go, and queued frames are old
SEND_WITHIN_S = 0.05
MAX_UNSAVED_EVENTS = 2000

log = logging.getLogger(__name__)


class Service:
    def __init__(self, config: AgentConfig, now: float) -> None:
        profile = read_profile(config.profile)
        self.store = Store(config.state_dir / "agent.db")
        try:
            self.agent = Agent(
                profile,
                now,
                transmit=config.transmit,
                rules=config.own,
                saved=self.store.saved_agent(),
                saved_model=self.store.saved_model(),
            )
        except CellwardError:
            self.store.close()
            raise
        self.uplink = Uplink(config.broker, config.vehicle, self.store) if config.broker else None

    def tick(self, now: float, dt_s: float, frames: Iterable[can.Message]) -> list[can.Message]:
        """A step of the routine is on the disk before its frames are returned for sending."""
        answer = self.agent.tick(now, dt_s, frames)
        self.exchange()
        return answer

    def exchange(self) -> None:
        for message in self.uplink.receive() if self.uplink else ():
            if isinstance(message, bytes):
                self.agent.models.offer(message)
            else:
                self.agent.receive(message)
        if self.agent.should_save:
            self.save()
        if self.uplink:
            self.uplink.send()

    def save(self) -> None:
        agent = self.agent
        # Without a cloud nothing ever empties the outbox, so only the calibrations' records go into it.
        records = [event for event in agent.events if isinstance(event, Progress)]
        try:
            self.store.commit(agent.snapshot(), agent.events if self.uplink else records, agent.models.parcel)
        except sqlite3.Error as error:
            if not agent.storage_failed:
                log.error("The state cannot be saved (%s). No calibration runs until it can.", error)
            agent.storage_failed = True
            if len(agent.events) > MAX_UNSAVED_EVENTS:
                agent.events[:] = records
            return
        for record in records:
            log.info("Booking %s is %s. %s", record.booking.id, record.state, record.reason)
        agent.mark_saved()

    def close(self) -> None:
        self.save()
        if self.uplink:
            self.uplink.close()
        self.store.close()


def open_bus(settings: BusSettings) -> can.BusABC:
    try:
        return can.Bus(settings.channel, settings.interface, ignore_config=True, **settings.options)  # type: ignore[arg-type]
    except (can.CanError, OSError, ValueError, TypeError, NotImplementedError) as error:
        raise CellwardError(
            f'The CAN bus "{settings.channel}" ({settings.interface}) cannot be opened: {error}. '
            "Bring it up, or check [bus] in the configuration."
        ) from None


def send(bus: can.BusABC, frames: Iterable[can.Message]) -> None:
    """A frame that cannot go now is dropped: a late command is worse than none."""
    for frame in frames:
        try:
            bus.send(frame, SEND_WITHIN_S)
        except (can.CanError, OSError) as error:
            log.debug("A frame was not sent: %s", error)


def _receive(bus: can.BusABC, timeout_s: float, stopping: Event) -> can.Message | None:
    try:
        return bus.recv(timeout_s)
    except (can.CanError, OSError) as error:  # the signals go stale, which stops any calibration
        log.warning("The CAN bus cannot be read: %s", error)
        stopping.wait(timeout_s)
        return None


def run_in_real_time(
    config: AgentConfig,
    bus: can.BusABC,
    stopping: Event,
    wall: Callable[[], float] = time.time,
    monotonic: Callable[[], float] = time.monotonic,
) -> None:
    service = _start(config, wall())
    try:
        last = monotonic()
        while not stopping.is_set():
            frames = []
            while (wait_s := last + TICK_S - monotonic()) > 0:
                if frame := _receive(bus, wait_s, stopping):
                    frames.append(frame)
            dt_s, last = monotonic() - last, monotonic()
            if dt_s > STALLED_AFTER_S:
                send(bus, service.agent.farewell())
                while _receive(bus, 0, stopping) and monotonic() < last + TICK_S:
                    pass
                service.agent.miss(dt_s)
                continue
            answer = service.tick(wall(), dt_s, frames)
            if monotonic() - last <= STALLED_AFTER_S:  # a slow disk must not let old orders switch a load back on
                send(bus, answer)
    finally:
        send(bus, service.agent.farewell())
        service.close()


def run_on_bench(config: AgentConfig, bus: can.BusABC, stopping: Event) -> None:
    """In step with a simulator: each of its clock frames is one tick, and is echoed when that is done."""
    service: Service | None = None
    frames, last = list[can.Message](), 0.0
    send(bus, [can.Message(arbitration_id=BENCH_ECHO_ID, data=bytes(8), is_extended_id=False)])  # "I am listening"
    try:
        while not stopping.is_set():
            frame = _receive(bus, 0.1, stopping)
            if frame is None:
                if service:
                    service.exchange()
            elif frame.arbitration_id != BENCH_CLOCK_ID:
                frames.append(frame)
            else:
                (now,) = struct.unpack("<d", frame.data)
                answer = service.tick(now, now - last, frames) if service and now > last else []
                service = service or _start(config, now)
                send(
                    bus,
                    [
                        *answer,
                        can.Message(arbitration_id=BENCH_ECHO_ID, data=frame.data, is_extended_id=False),
                    ],
                )
                frames, last = [], now
    finally:
        if service:
            service.close()


def _start(config: AgentConfig, now: float) -> Service:
    service = Service(config, now)
    if inability := service.agent.calibrator.inability:
        log.info("%s is running without calibrations, because %s.", config.vehicle, inability)
    else:
        log.info("%s is running, and may transmit.", config.vehicle)
    return service
