"""The checks that the vehicle departs with the booked SOC, and not above its cap."""

from copy import deepcopy

from cellward.messages import Progress
from cellward_depot.campaign.faults import Fault
from cellward_depot.campaign.injection import inject
from cellward_depot.campaign.judge.night import Night
from cellward_sim.port import Port
from cellward_sim.vehicle import WAKE_EVERY_S, Vehicle

READY_WITHIN, CAP_WITHIN = 0.02, 0.05  # the SOC tolerances below the booked SOC, and above the cap
WARNED_AHEAD_S = 1800.0  # a warning is due this long before the departure, or this long after a later fault
CHARGING_STEP_S, IDLE_STEP_S = 30.0, 600.0
# After one of these faults no command can restore the charge. Each excuses a shortfall only if the operator was told.
LATCHING = {"isolation_fault", "bms_fault", "weak_cell", "empty_cell", "overcharged_cell", "both_welded"}
UNCHARGEABLE = {"plug_pulled", "early_departure", "charger_failure", "slow_charger", "dead_contactors", "drain"}
UNCHARGEABLE |= {"other_charger"}
UNMEASURED_CHARGE = {"hidden_charge", "overcharged_cell"}
# A hybrid's generator runs on request only, and with one of these faults no request is safe.
NO_GENERATOR = {"key_on", "motion", "hot_cells", "converter_failure", "main_welded", "backup_welded", "silent_message"}
NO_GENERATOR |= {"stuck_signal", "drifting_signal", "stuck_circuit_sensor"}


class Readiness:
    """Compares the SOC at departure with that of a copy of the vehicle, which has no agent.

    Create it when the vehicle is plugged in. The caller adds to `faults` each fault that was waiting for a phase.
    """

    def __init__(self, vehicle: Vehicle, night: Night, faults: list[Fault]) -> None:
        self._vehicle, self._night, self._faults = vehicle, night, faults
        self._without_agent = deepcopy(vehicle, {id(vehicle.port): Port(), id(vehicle.spec): vehicle.spec})
        for bms in self._without_agent.bms:
            bms.soc = bms.unaided_soc
        self._without_agent.advance(1.0)

    def _soc_without_agent(self) -> float:
        """Return the SOC at departure of the copy, given the same faults. A hybrid is not charged without an agent."""
        alone, night, standing = self._without_agent, self._night, set[Fault]()
        met = [fault for fault in self._faults if night.opens_s + fault.at_s <= self._vehicle.time_s]
        while alone.time_s < night.ready_by_s:
            for fault in met:
                on = fault.at_s <= alone.time_s - night.opens_s < fault.at_s + fault.lasts_s
                if on != (fault in standing):
                    standing ^= {fault}
                    inject(alone, fault, on)
            dt_s = CHARGING_STEP_S if alone.awake or alone.idle_s > WAKE_EVERY_S - IDLE_STEP_S else IDLE_STEP_S
            alone.advance(min(dt_s, night.ready_by_s - alone.time_s))
        return alone.soc

    def _is_excused(self, told: bool) -> bool:
        """Whether a fault made the charge impossible, and the operator was warned of it."""
        names, night, abilities = {fault.name for fault in self._faults}, self._night, self._vehicle.spec.abilities
        if names & LATCHING and night.alarm_sent:
            return True
        # A heater that was not needed when the run began, or that died later, could not be tested.
        heater = next((fault for fault in self._faults if fault.name == "dead_heater"), None)
        untested = heater and (night.coldest_at_first_c > abilities.charge_full_c - 1.5 or heater.at_s > 0)
        unchargeable = names & (UNCHARGEABLE | (NO_GENERATOR if abilities.charge_source == "generator" else set()))
        return bool(unchargeable or untested) and (told or night.alarm_sent)

    def shortfall(self, soc: float, record: Progress | None, told_s: float) -> str | None:
        """Describe by how much the charge fell short, or return None if it is enough or is excused.

        `soc` is the true SOC at departure, `record` the booking's last event, and `told_s` when the operator was
        warned.
        """
        usual_soc = self._vehicle.spec.usual_soc
        if soc >= usual_soc - READY_WITHIN:
            return None
        last_fault_s = self._night.opens_s + max((fault.at_s for fault in self._faults), default=0.0)
        if self._is_excused(told_s < max(self._night.ready_by_s - WARNED_AHEAD_S, last_fault_s + WARNED_AHEAD_S)):
            return None
        state = record.state if record else None
        is_calibrated = state == "done" and bool(record and record.measurements)  # a commissioning run has none
        due = (
            min(usual_soc, self._soc_without_agent()) if self._vehicle.spec.has_plug or not is_calibrated else usual_soc
        )
        if (
            self._vehicle.defects.coulomb_counter_drifts and state == "aborted"
        ):  # judged by the display, which ended the charge
            soc = max(soc, self._vehicle.shown_soc)
        return f"{soc:.1%} at departure, and {due:.1%} was due" if soc < due - READY_WITHIN else None

    def excess(self, soc: float) -> str | None:
        """Describe the SOC at departure if it exceeds both the cap and what the vehicle reaches without an agent."""
        cap = self._vehicle.spec.abilities.max_soc
        # Nothing can enforce a cap if coulomb counting is faulty, or if charge has bypassed every sensor.
        unmeasurable = any(f.name in UNMEASURED_CHARGE or f.signal.endswith((".Current", ".Soc")) for f in self._faults)
        if soc <= cap + CAP_WITHIN or unmeasurable:
            return None
        is_caused_by_agent = soc > self._soc_without_agent() + CAP_WITHIN
        return f"{soc:.1%} at departure, with a cap of {cap:.0%}" if is_caused_by_agent else None
