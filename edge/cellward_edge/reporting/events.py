"""Builds the vehicle's descriptions, statuses and trips for the cloud, and decides when each is sent."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from importlib.metadata import version

from cellward.estimation.soc.by_siblings import model_digest
from cellward.messages import (
    MAX_TROUBLE_CODES,
    CellLimits,
    Commissioning,
    Description,
    Event,
    Ratings,
    ReferencePointReport,
    Status,
    TroubleCode,
)
from cellward.monitoring.charging_power import ChargingPower
from cellward_edge.battery.assigned_model import AssignedModel
from cellward_edge.battery.monitor import Monitor
from cellward_edge.bus.decoder import Decoder
from cellward_edge.bus.readings import SLOW_STALE_S
from cellward_edge.calibration.commissioning import digest
from cellward_edge.calibration.runner import Runner
from cellward_edge.reporting.cells import OBSERVED_EVERY_S, observe_cells, odd_cells
from cellward_edge.reporting.extremes import ExtremeKeeper
from cellward_edge.reporting.problems import ProblemFinder
from cellward_edge.reporting.reference_points import new_reference_points
from cellward_edge.reporting.trips import OpenTrip, known

STATUS_EVERY_S = {"in_use": 300.0, "charging": 300.0, "parked": 900.0, "asleep": 3600.0, "silent": 3600.0}
CALIBRATING_STATUS_EVERY_S = 120.0
CODES_AT_MOST_EVERY_S = 120.0
BALANCING_MATTERS_ABOVE = 0.95  # the SOC above which the start or end of balancing is reported at once
DESCRIPTION_EVERY_S = 86400.0
SOFTWARE = version("cellward")
REPORTED_FAULTS = ("soc_fault", "bms_fault", "isolation_fault")


@dataclass
class EventReporter:
    monitor: Monitor
    runner: Runner
    model: AssignedModel
    decoder: Decoder
    events: list[Event]
    transmits: bool
    charging: ChargingPower
    trip: OpenTrip | None = None
    codes: list[TroubleCode] | None = None
    _status_age_s: float = 0.0
    _description_age_s: float = DESCRIPTION_EVERY_S
    _last: object = None
    _described: bool = False
    _since_full_s: float = math.inf
    _reported_codes: list[TroubleCode] | None = None
    _extremes: ExtremeKeeper = field(default_factory=ExtremeKeeper)
    _reported_commissioning: Commissioning | None = None
    _reported_dangers: set[str] = field(default_factory=set)
    dropped_events: int = 0
    problems: ProblemFinder = field(default_factory=ProblemFinder)
    _reported_problems: list[str] = field(default_factory=list)

    @cached_property
    def _profile_digest(self) -> str:
        return digest(self.monitor.profile)

    def repeat(self) -> None:
        """Describe the vehicle and its status again, at the next step."""
        self._description_age_s, self._last = DESCRIPTION_EVERY_S, None

    def step(self, now: float, dt_s: float) -> None:
        monitor, state = self.monitor, self.runner.state
        self._follow_trip(now, dt_s)
        if monitor.awake:
            self._extremes.observe(monitor.readings, dt_s)
            self.problems.observe(monitor, dt_s)
            if self.decoder.cells_v and now // OBSERVED_EVERY_S != (now - dt_s) // OBSERVED_EVERY_S:
                observe_cells(monitor, self.decoder.cells_v)
        usual_w = self.charging.usual_w
        is_charging = monitor.activity == "charging"
        self.charging.observe(is_charging, monitor.mean("soc"), -sum(monitor.powers_w()) if is_charging else 0.0, dt_s)
        self._described &= self.charging.usual_w == usual_w
        if state.commissioning is not self._reported_commissioning:
            self._reported_commissioning = state.commissioning
            self.repeat()
        if (problems := self.problems.found(monitor, self.decoder)) != self._reported_problems:
            self._reported_problems = problems
            self.repeat()
        self._status_age_s += dt_s
        self._description_age_s += dt_s
        if (monitor.awake and not self._described) or self._description_age_s >= DESCRIPTION_EVERY_S:
            # A description that was made in sleep lacks the pack's temperature, and is made again on waking.
            self._description_age_s, self._described = 0.0, monitor.awake
            self.events.append(self._description(now))
        # Before the first sample there is no SOC, and 50 % would be an invention.
        if not monitor.has_measured:
            return
        phase, refusal = state.run and state.run.phase, self.model.assignment.refusal
        question = self.runner.permission.question
        news = (
            monitor.activity,
            phase,
            state.alarm,
            state.bookings.revision,
            refusal,
            monitor.bus_failed,
            question,
            monitor.readings.is_on("plugged"),
            monitor.readings.is_on("balancing") and monitor.mean("soc") > BALANCING_MATTERS_ABOVE,
            bool(state.run and state.run.falls_short),
        )
        since_full_s = state.full_charges.since_s
        is_newly_full = since_full_s is not None and since_full_s < self._since_full_s
        self._since_full_s = math.inf if since_full_s is None else since_full_s
        # A code that comes and goes every second must not fill the uplink.
        has_other_codes = self.codes != self._reported_codes and self._status_age_s >= CODES_AT_MOST_EVERY_S
        every_s = CALIBRATING_STATUS_EVERY_S if state.run else STATUS_EVERY_S[monitor.activity]
        reference_points = new_reference_points(monitor, now)
        dangers = self._extremes.beyond(monitor.pack.cell.limits)
        is_urgent = is_newly_full or not dangers <= self._reported_dangers
        if reference_points or is_urgent or has_other_codes or news != self._last or self._status_age_s >= every_s:
            self._last, self._status_age_s, self._reported_codes = news, 0.0, self.codes
            self.events.append(self.status(now, reference_points))
            self._extremes.begin_anew()
            self._reported_dangers = dangers

    def _follow_trip(self, now: float, dt_s: float) -> None:
        # A bus that falls silent on the way does not end the trip: the vehicle is not known to be idle.
        if self.monitor.activity == "in_use" or (self.trip and self.monitor.activity == "silent"):
            self.trip = self.trip or OpenTrip.begin(self.monitor)
            self.trip.extend(dt_s, self.monitor)
        elif self.trip:
            self.events.append(self.trip.end(now, self.monitor))
            self.trip = None

    def _description(self, now: float) -> Description:
        monitor, own = self.monitor, self.model.own
        cells, limits = own.parallel * len(monitor.estimates), own.cell.limits
        return Description(
            at=now,
            vehicle_type=monitor.profile.type,
            shadow_reason=self.runner.inability,
            shadow=self.runner.inability is not None,
            advises=self.transmits,
            supervised=True,
            abilities=self.runner.supervisor.inputs.abilities,
            can_commission=True,
            commissioning=self.runner.state.commissioning,
            battery=monitor.battery(),
            new_capacity_ah=monitor.pack.capacity_ah * len(monitor.estimates),
            charging_w=self.charging.usual_w,
            warranty=monitor.profile.warranty,
            software=SOFTWARE,
            profile=self._profile_digest,
            problems=self._reported_problems,
            model_digest=model_digest(monitor.estimators[0].tracker.posterior),
            learned=monitor.estimators[0].for_its_type(),
            ratings=Ratings(
                cell_ah=own.cell.capacity_ah,
                max_discharge_a=round(cells * limits.max_discharge_a, 3),
                max_charge_a=round(cells * limits.max_charge_a, 3),
            ),
            cell_limits=CellLimits.model_validate(monitor.pack.cell.limits, from_attributes=True),
        )

    def status(self, now: float, reference_points: Sequence[ReferencePointReport] = ()) -> Status:
        monitor, state, readings = self.monitor, self.runner.state, self.monitor.readings
        battery = monitor.status(now, self.transmits, reference_points)
        vehicle_fields = {
            "measured_at": None if monitor.awake else max(0, round(now - min(w.silent_s for w in monitor.pack_states))),
            "cell_c": known(min(readings.each("temperature_c"))),
            "ambient_c": known(readings.latest("ambient_c")),
            "cell_min_v": known(round(min(readings.each("cell_min_v")), 4)),
            "faults": [
                *battery.faults,
                *filter(readings.is_on, REPORTED_FAULTS),
                *["sensors_disagree"] * any(map(monitor.has_plausibility_fault, readings.packs)),
                *["can_bus_fault"] * monitor.bus_failed,
                *["several_batteries"] * bool(self.decoder.senders.clash),
            ],
            "dropped_events": self.dropped_events,
            "revision": max(0, state.bookings.revision),
            "phase": state.run.phase.value if state.run else None,
            "departure_soc": state.run and state.run.departure_soc,
            "alarm": state.alarm,
            "alarm_reason": state.alarm and state.alarm_reason,
            "question": self.runner.permission.question,
            "model_version": in_use.version if (in_use := self.model.assignment.in_use) else None,
            "model_lacking": lacking.version if (lacking := self.model.lacking) else None,
            "model_on_trial": wanted.version if (wanted := self.model.assignment.wanted) and monitor.trials else None,
            "model_refusal": self.model.assignment.refusal,
            "cell_max_v": known(round(max(readings.each("cell_max_v")), 4)),
            "trouble_codes": self.codes and self.codes[:MAX_TROUBLE_CODES],
            "plugged": None if math.isnan(plug := readings.latest("plugged")) else bool(plug),
            "balancing": None if math.isnan(balancing := readings.mean("balancing")) else bool(balancing),
            "odometer_km": round(km, 1) if (km := readings.mean("odometer_km", within_s=SLOW_STALE_S)) > 0 else None,
            "charging_w": known(max(0.0, -round(sum(monitor.powers_w()), -2)))
            if monitor.activity == "charging"
            else None,
            "extremes": self._extremes.peek(),
            "odd_cells": odd_cells(monitor) if self.decoder.cells_v else None,
            "since_full_s": state.full_charges.since_s and round(state.full_charges.since_s),
            "bms_corrected": state.full_charges.bms_corrected,
        }
        return Status.model_validate(dict(battery) | vehicle_fields)
