"""The agent's core: frames and a time in, frames and events out. It touches no bus, disk or network."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import chain
from typing import Annotated, Literal

import can
from pydantic import Field, TypeAdapter, ValidationError

from cellward.cell.type_prior import TypePrior
from cellward.errors import CellwardError, explain
from cellward.estimation.state import LaterFormatError, read_state
from cellward.messages import Desired, Event, Progress, Status
from cellward.monitoring.charging_power import ChargingPower
from cellward_edge.advice import advice
from cellward_edge.battery.assigned_model import AssignedModel, Assignment
from cellward_edge.battery.feed import PackState
from cellward_edge.battery.monitor import Monitor
from cellward_edge.bus.decoder import Decoder
from cellward_edge.bus.encoder import Encoder
from cellward_edge.bus.readings import Readings
from cellward_edge.bus.routes import Key
from cellward_edge.bus.trouble_codes import TroubleCodes, bar_of
from cellward_edge.calibration.commissioning import voided
from cellward_edge.calibration.runner import Runner
from cellward_edge.calibration.state import CalibrationState
from cellward_edge.own_booking_rules import OwnRules
from cellward_edge.profile import Profile
from cellward_edge.reporting.events import EventReporter
from cellward_edge.reporting.trips import OpenTrip
from cellward_edge.supervisor.commands import Commands

SAVE_EVERY_S = 300.0  # while the vehicle is awake
SAVE_SOON_S = 60.0  # during a calibration, and after a change of activity or of the SOC correction
SAVE_ASLEEP_EVERY_S = 3600.0
# The data gap that is assumed if the clock has gone back. It is long enough to leave the SOC unknown.
UNKNOWN_GAP_S = 3600.0


@dataclass
class Saved:
    """The agent's stored state. The aliases are the keys under which released versions stored the fields."""

    at: float
    pack_states: Annotated[list[PackState], Field(alias="watches")]
    format: Literal[1] = 1
    calibration: Annotated[CalibrationState, Field(alias="ledger")] = field(default_factory=CalibrationState)
    trip: OpenTrip | None = None
    assignment: Assignment = field(default_factory=Assignment)
    codes: TroubleCodes = field(default_factory=TroubleCodes)
    charging: ChargingPower = field(default_factory=ChargingPower)
    pack_swapped_at: float | None = None
    """The time of the latest pack swap that the agent has acted on."""
    type_prior: TypePrior | None = None


_SAVED = TypeAdapter(Saved)


class UnreadableStateError(CellwardError):
    pass


def _read(saved: str) -> Saved:
    """Parse a stored state. One from a later release is refused outright, since starting anew would overwrite it."""
    try:
        state = _SAVED.validate_json(saved)
        for pack_state in state.pack_states:
            if pack_state.estimator:
                read_state(pack_state.estimator)
    except ValidationError as error:
        if any(fault["loc"] == ("format",) and isinstance(fault["input"], int) for fault in error.errors()):
            raise CellwardError("The agent's saved state is from a later Cellward. Upgrade this one.") from None
        raise UnreadableStateError(f"The agent's saved state cannot be read: {explain(error)}.") from None
    except LaterFormatError:
        raise
    except CellwardError as error:
        raise UnreadableStateError(str(error)) from None
    return state


def _values(commands: Commands | None) -> dict[Key, float]:
    return {(name, 0): float(value) for name, value in vars(commands).items()} if commands else {}


class Agent:
    """Ties the decoder, the battery monitor, the calibration runner and the reporter together, one tick at a time."""

    def __init__(
        self,
        profile: Profile,
        now: float,
        *,
        transmit: bool = False,
        rules: OwnRules | None = None,
        saved: str | None = None,
        saved_model: bytes | None = None,
        saved_trial: bytes | None = None,
        clock_known: bool = True,
    ) -> None:
        packs = profile.pack.count
        state = _read(saved) if saved else Saved(now, [])
        if len(state.pack_states) != packs:
            state.pack_states = [PackState() for _ in range(packs)]
            if run := state.calibration.run:
                run.removed, run.adopting, run.stop_reason = [], [], "The profile's number of packs has changed."
        self.listen_only_reason = (
            profile.listen_only_reason if transmit else "transmit is not switched on in its configuration"
        )
        self.events: list[Event] = []
        """The events for the cloud that have not been stored yet."""
        self.storage_failed = False
        self.decoder, self._encoder = (
            Decoder(profile, codes=state.codes),
            None if self.listen_only_reason else Encoder(profile),
        )
        self.model = AssignedModel(profile.pack, state.assignment, saved_model, saved_trial)
        self.monitor = Monitor(profile, self.model.pack, Readings(packs, self.decoder.periods_s), state.pack_states)
        self.monitor.take_type_prior(state.type_prior)
        self.runner = Runner(self.monitor, state.calibration, rules or OwnRules(), self.listen_only_reason, self.events)
        self.reporter = EventReporter(
            self.monitor,
            self.runner,
            self.model,
            self.decoder,
            self.events,
            not self.listen_only_reason,
            state.charging,
        )
        self._now, self._unsaved_s = now, 0.0
        self._saved_step, self._saved_corrections = self._step_reached(), self._corrections
        self._saved_activity: str | None = None
        self._confirmed_revision = 0
        self._pack_swapped_at = state.pack_swapped_at
        self.runner.clock_known = clock_known
        self.stopped_at = state.at if saved else None
        if state.trip:  # what the vehicle did while we were off is not known
            self.events.append(state.trip.end(state.at, self.monitor))
        if saved:
            if now < state.at - SAVE_EVERY_S and not all(pack_state.was_quiet for pack_state in state.pack_states):
                self.monitor.miss(UNKNOWN_GAP_S)
            self.miss(max(1.0, now - state.at))

    def miss(self, dt_s: float) -> None:
        """Account for time in which the agent did not run. Every command has timed out in the vehicle meanwhile."""
        self.monitor.miss(dt_s)
        self.monitor.readings.take(dt_s, ())
        self.runner.interrupt(self._now, dt_s)

    def set_clock(self, now: float) -> None:
        """Set the time for a snapshot that is taken before the next step."""
        self._now = now

    def receive(self, desired: Desired) -> None:
        """Take the cloud's desired state: the bookings, the cell model, the type's prior and the latest pack swap."""
        bookings = self.runner.state.bookings
        if desired.revision > bookings.revision:
            self.model.want(desired.model)
            self._follow_swap(desired.pack_swapped_at)
            self.monitor.take_type_prior(desired.type_prior)
            if desired.resync != bookings.resync:
                self.reporter.repeat()
        self.runner.receive(desired, self._now)

    def report_at_once(self) -> None:
        self.reporter.repeat()
        self._saved_activity = None

    def _follow_swap(self, swapped_at: float | None) -> None:
        if swapped_at and swapped_at != self._pack_swapped_at:
            self._pack_swapped_at = swapped_at
            self.monitor.forget_packs(older_than_s=self._now - swapped_at)
            record = self.runner.state.commissioning
            if record and record.at < swapped_at:
                without_pack_errors = record.model_copy(update={"pack_voltage_errors": None})
                self.runner.set_commissioning(voided(without_pack_errors, "Its pack has been swapped since."))
            self.reporter.repeat()
            if run := self.runner.state.run:
                run.stop_reason = run.stop_reason or "The pack was recorded as swapped."

    def tick(self, now: float, dt_s: float, frames: Iterable[can.Message]) -> list[can.Message]:
        """Decode one tick's frames, step the agent, and return the frames to send."""
        said = self.step(now, dt_s, chain.from_iterable(map(self.decoder.decode, frames)))
        return self._encoder.encode(said) if self._encoder else []

    def step(self, now: float, dt_s: float, heard: Iterable[tuple[Key, float]]) -> dict[Key, float]:
        """Take one tick's decoded values, and return the commands and the advice to send.

        `now` is the wall clock, which may jump. `dt_s` is from a monotonic clock.
        """
        self._now = now
        self._unsaved_s += dt_s
        if self.model.follow(self.monitor, may_switch=not self.runner.state.run):
            self.reporter.repeat()
        self.monitor.readings.take(dt_s, heard)
        self.monitor.step(dt_s)
        self.decoder.codes.age(dt_s * self.monitor.awake)
        self.reporter.codes = self.decoder.codes.active(self.monitor.profile.trouble_codes)
        self.runner.bar = bar_of(self.reporter.codes or ())
        self.runner.step(now, dt_s, self.storage_failed)
        self.reporter.step(now, dt_s)
        return (
            {}
            if self.listen_only_reason
            else _values(self.runner.commands) | advice(self.monitor, self.runner.state.run, dt_s)
        )

    def all_off_frames(self) -> list[can.Message]:
        """The frames that switch everything off, so that a stopping agent's load need not wait for a time-out."""
        return self._encoder.encode(_values(self.runner.commands and Commands())) if self._encoder else []

    def _step_reached(self) -> object:
        """A summary of the state whose every change must be saved at once."""
        state = self.runner.state
        calibration = (
            state.run and (state.run.phase, len(state.run.adopting)),
            state.bookings.revision,
            state.alarm,
            state.night.wake_ups,
        )
        return calibration, self.runner.permission.question, self.model.assignment.in_use, bool(self.model.on_trial)

    @property
    def _corrections(self) -> list[float]:
        return [pack_state.correction.offset for pack_state in self.monitor.pack_states]

    def _is_awaited(self, event: Event) -> bool:
        """Whether an operator waits for this event. The first status of a revision confirms a stop or a clearance."""
        return isinstance(event, Progress) or (isinstance(event, Status) and event.revision > self._confirmed_revision)

    @property
    def should_save(self) -> bool:
        """Whether to save now: at once after each step of a calibration, and otherwise seldom, to spare the flash."""
        if self._step_reached() != self._saved_step or any(map(self._is_awaited, self.events)):
            return True
        if self.events and (self.runner.state.run or self.model.lacking):  # somebody may be watching
            return True
        if self.events and self._saved_activity is None:  # so a new installation shows up at once
            return True
        if self._corrections != self._saved_corrections:  # a step that is forgotten is never taken back
            return self._unsaved_s >= SAVE_SOON_S
        if self.runner.state.run or self.monitor.activity != self._saved_activity:
            return self._unsaved_s >= SAVE_SOON_S
        return self._unsaved_s >= (SAVE_EVERY_S if self.monitor.awake or self.events else SAVE_ASLEEP_EVERY_S)

    def snapshot(self) -> str:
        state = Saved(self._now, self.monitor.saved(), calibration=self.runner.state, trip=self.reporter.trip)
        state.assignment, state.codes = self.model.assignment, self.decoder.codes
        state.charging, state.pack_swapped_at = self.reporter.charging, self._pack_swapped_at
        state.type_prior = self.monitor.type_prior
        return _SAVED.dump_json(state, by_alias=True).decode()

    def mark_saved(self) -> None:
        revisions = (event.revision for event in self.events if isinstance(event, Status))
        self._confirmed_revision = max(revisions, default=self._confirmed_revision)
        self.events.clear()
        self._saved_corrections = self._corrections
        self._saved_activity = self.monitor.activity if self.monitor.has_measured else None
        self._unsaved_s, self._saved_step, self.storage_failed = 0.0, self._step_reached(), False
