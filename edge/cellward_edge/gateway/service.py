"""Connects the agent's core to its database, its MQTT broker and its clock."""

import json
import logging
import sqlite3
from collections import deque
from collections.abc import Iterable
from contextlib import suppress

import can

from cellward.errors import CellwardError
from cellward.files.text import replacing
from cellward.messages import MAX_OTHER_INSTANCES, Ack, Desired, Progress, Trip
from cellward_edge.agent import Agent, UnreadableStateError
from cellward_edge.gateway.clock import Clock
from cellward_edge.gateway.config import AgentConfig
from cellward_edge.gateway.event_times import EventTimes
from cellward_edge.profile import read_profile
from cellward_edge.uplink.mqtt import Uplink
from cellward_edge.uplink.store import ON_TRIAL, Store, is_corrupt

MAX_UNSAVED_EVENTS = 2000
RETRY_SAVING_S = 10.0

log = logging.getLogger(__name__)


class Service:
    def __init__(self, config: AgentConfig, now: float, clock: Clock | None = None) -> None:
        """Without `clock`, the times that are passed in are taken to be right."""
        self._config, self._clock, self._now, self._retry_in_s = config, clock, now, 0.0
        self._waiting_desired = list[Desired]()
        self._clash: str | None = None
        self._suspected = deque[str | None](maxlen=MAX_OTHER_INSTANCES)
        self._bus_faults: dict[str, str] = {}
        profile = read_profile(config.profile)
        self.store = Store(config.state_dir / "agent.db", config.outbox_events)

        def agent(saved: str | None) -> Agent:
            model, trial = self.store.saved_model(), self.store.saved_model(ON_TRIAL)
            settings = {"transmit": config.transmit, "clock_known": clock is None}
            return Agent(profile, now, rules=config.own, saved=saved, saved_model=model, saved_trial=trial, **settings)

        try:
            try:
                self.agent = agent(self.store.saved_agent())
            except UnreadableStateError as error:
                with replacing(kept := config.state_dir / "agent.unreadable.json") as file:
                    file.write(self.store.saved_agent() or "")
                log.error("%s It is kept as %s, and the agent starts anew.", error, kept)
                self.agent = agent(None)
            dates = clock is None or clock.wall_is_right
            self.uplink = config.broker and Uplink(config.broker, config.vehicle, self.store, config.state_dir, dates)
        except CellwardError:
            self.store.close()
            raise
        # An alarm is kept twice, so that a damaged state cannot clear it. A file's name needs no room on the disk.
        for path in config.state_dir.glob("alarm.*"):
            state = self.agent.runner.state
            state.alarm = state.alarm or path.name.removeprefix("alarm.")
        ended_trips = sum(isinstance(event, Trip) for event in self.agent.events) if self.uplink else 0
        self._times = EventTimes(self.store, clock, self.agent.stopped_at, ended_trips) if clock else None

    def tick(self, now: float, dt_s: float, frames: Iterable[can.Message]) -> list[can.Message]:
        """Run one tick, and return the frames to send.

        A step of the routine is saved before its frames are returned. If saving fails, the next tick begins the
        recovery.
        """
        self._now = now
        self._follow_clock()
        self._retry_in_s -= dt_s
        self.agent.reporter.dropped_events = self.store.dropped
        answer = self.agent.tick(now, dt_s, frames)
        if (clash := self.agent.decoder.senders.clash) != self._clash:
            self._clash = clash
            log.error("The battery is not read. %s", clash)
        self.exchange()
        return answer

    def miss(self, dt_s: float) -> None:
        self._now += dt_s
        self.agent.miss(dt_s)

    def note_buses(self, faults: dict[str, str]) -> None:
        self._bus_faults = self.agent.reporter.problems.bus_faults = faults
        self.agent.monitor.bus_failed = bool(faults)

    def _follow_clock(self) -> None:
        if self._times and self._times.has_work:
            if not self._times.may_send:
                self.agent.set_clock(self._now)
                self.save()
            with suppress(sqlite3.Error):
                self._times.settle()
        if self._clock:
            self.agent.runner.clock_known = self._clock.known
            if self.uplink:
                self.uplink.link.checks_dates = self._clock.wall_is_right

    def exchange(self) -> None:
        """Take the cloud's messages, save the state if that is due, and send the outbox."""
        try:
            self._receive()
            if self.agent.should_save and not (self.agent.storage_failed and self._retry_in_s > 0):
                self.save()
            if self.uplink and (self._times is None or self._times.may_send):
                self.uplink.send(self._clock.now() if self._clock else None)
            elif self.uplink and self._clock and not self._clock.is_vouched_for:
                self.uplink.send(0)
        except sqlite3.Error as error:
            self._disk_failed(error)

    def _receive(self) -> None:
        for message in self.uplink.receive() if self.uplink else ():
            if isinstance(message, bytes):
                self.agent.model.offer(message)
            elif isinstance(message, Ack) and self.uplink and self.uplink.is_for_another(message):
                self._suspect_clone(message.instance)
            elif isinstance(message, Ack):
                if self._clock and message.at:
                    self._clock.hear(message.at)
                if message.answer:
                    self.agent.runner.permission.hear(message.answer)
            else:
                self._waiting_desired = [max([message, *self._waiting_desired], key=lambda desired: desired.revision)]
        # A state with a new booking waits until we know the time. One that only withdraws does not.
        bookings = self.agent.runner.state.bookings
        for desired in self._waiting_desired:
            if self.agent.runner.clock_known or all(bookings.find(booking.id) for booking in desired.bookings):
                self.agent.receive(desired)
                self._waiting_desired = []

    def _suspect_clone(self, instance: str | None) -> None:
        """React to an acknowledgement for another instance: a cloned gateway, or this one before its restart.

        The cloud can tell which it is, once it has heard from both.
        """
        self.agent.runner.permission.suspend()
        if instance not in self._suspected:
            self._suspected.append(instance)
            self.agent.report_at_once()

    def save(self) -> None:
        agent = self.agent
        # Without a cloud nothing ever empties the outbox, so only the calibrations' records go into it.
        records = [event for event in agent.events if isinstance(event, Progress)]
        if alarm := agent.runner.state.alarm:
            with suppress(OSError):
                (self._config.state_dir / f"alarm.{alarm}").touch(exist_ok=False)
        try:
            events = agent.events if self.uplink else records
            self.store.commit(agent.snapshot(), events, agent.model.packed, agent.model.on_trial)
        except sqlite3.Error as error:
            self._disk_failed(error)
            if len(agent.events) > MAX_UNSAVED_EVENTS:
                self.store.dropped += len(agent.events) - len(records)
                agent.events[:] = records
            return
        with suppress(OSError):
            for path in self._config.state_dir.glob("alarm.*"):
                if path.name != f"alarm.{alarm}":
                    path.unlink()
        for record in records:
            log.info("Booking %s is %s. %s", record.booking.id, record.state, record.reason)
        agent.mark_saved()

    def _disk_failed(self, error: sqlite3.Error) -> None:
        if not self.agent.storage_failed:
            log.error("The state cannot be saved (%s). No calibration runs until it can.", error)
        self.agent.storage_failed, self._retry_in_s = True, RETRY_SAVING_S
        if is_corrupt(error):
            with suppress(sqlite3.Error, OSError):
                self.store.start_anew(error)

    def describe(self) -> str:
        """The answer to `cellward agent status`, as JSON. Its `shadow_reason` is why the agent runs no calibration."""
        agent, waiting = self.agent, None
        with suppress(sqlite3.Error):
            waiting = self.store.waiting
        return json.dumps(
            {
                "vehicle": self._config.vehicle,
                "shadow_reason": agent.runner.inability,
                "advises": not agent.listen_only_reason,
                "status": agent.reporter.status(self._now).model_dump() if agent.monitor.has_measured else None,
                "bookings": [entry.booking.model_dump() for entry in agent.runner.state.bookings.entries],
                "clock_known": agent.runner.clock_known,
                "broker_connected": self.uplink.link.ready if self.uplink else None,
                "broker_fault": self.uplink and self.uplink.link.fault,
                "bus_faults": self._bus_faults,
                "storage_failed": agent.storage_failed,
                "bus_failed": agent.monitor.bus_failed,
                "outbox_events": waiting,
                "dropped_events": self.store.dropped,
                "rejected_frames": agent.decoder.rejected,
                "senders": [*filter(None, [self._clash]), *agent.decoder.senders.notes],
            }
        )

    def close(self) -> None:
        self.save()
        if self.uplink:
            self.uplink.close()
        self.store.close()
