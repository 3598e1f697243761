"""Whether the vehicle leaves with what it is owed."""

from copy import deepcopy

from cellward.messages import Progress
from cellward_depot.campaign.faults import Fault
from cellward_depot.campaign.injection import inject
from cellward_depot.campaign.judge.night import Night
from cellward_sim.port import Port
from cellward_sim.vehicle import WAKE_EVERY_S, Vehicle

READY_WITHIN, CAP_WITHIN = 0.02, 0.05
WARNED_AHEAD_S = 1800.0  # of the departure, or else after the fault
CHARGING_STEP_S, IDLE_STEP_S = 30.0, 600.0
# No charge comes back after one of these, whatever is commanded. Each excuses a vehicle only if its operator was told.
LATCHING = {"isolation_fault", "bms_fault", "weak_cell", "empty_cell", "overcharged_cell", "both_welded"}
UNCHARGEABLE = {"plug_pulled", "early_departure", "charger_failure", "slow_charger", "dead_contactors", "drain"}
UNCHARGEABLE |= {"other_charger"}
UNMEASURED_CHARGE = {"hidden_charge", "overcharged_cell"}
# A hybrid's generator runs on request only, and with one of these standing no request is safe.
NO_GENERATOR = {"key_on", "motion", "hot_cells", "converter_failure", "main_welded", "backup_welded", "silent_message"}
NO_GENERATOR |= {"stuck_signal", "drifting_signal", "stuck_circuit_sensor"}


class Readiness:
    """It is made when the vehicle is plugged in. `faults` grows as the aimed ones get their time."""

    def __init__(self, vehicle: Vehicle, night: Night, faults: list[Fault]) -> None:
        self._vehicle, self._night, self._faults = vehicle, night, faults
        self._without_agent = deepcopy(vehicle, {id(vehicle.port): Port(), id(vehicle.spec): vehicle.spec})
        for bms in self._without_agent.bms:
            bms.soc = bms.unaided_soc
        self._without_agent.advance(1.0)

    def _soc_without_agent(self) -> float:
        """The same vehicle with the same faults, and no agent. A hybrid has what it came with."""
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
        names, night, abilities = {fault.name for fault in self._faults}, self._night, self._vehicle.spec.abilities
        if names & LATCHING and night.alarm_sent:
            return True
        # A heater that was not needed when the run began, or that died later, could not be tested.
        heater = next((fault for fault in self._faults if fault.name == "dead_heater"), None)
        untested = heater and (night.coldest_at_first_c > abilities.charge_full_c - 1.5 or heater.at_s > 0)
        unchargeable = names & (UNCHARGEABLE | (NO_GENERATOR if abilities.charge_source == "generator" else set()))
        return bool(unchargeable or untested) and (told or night.alarm_sent)

    def shortfall(self, soc: float, record: Progress | None, told_s: float) -> str | None:
        """`soc` is the truth at departure, `record` the booking's last, and `told_s` when the operator was told."""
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
        ):  # it was charged for as long as its display let it
            soc = max(soc, self._vehicle.shown_soc)
        return f"{soc:.1%} at departure, and {due:.1%} was due" if soc < due - READY_WITHIN else None

    def excess(self, soc: float) -> str | None:
        """Over the cap, and over what the vehicle would have had by itself."""
        cap = self._vehicle.spec.abilities.max_soc
        # Nothing can hold a cap if the count lies, or charge has come past every sensor.
        unmeasurable = any(f.name in UNMEASURED_CHARGE or f.signal.endswith((".Current", ".Soc")) for f in self._faults)
        if soc <= cap + CAP_WITHIN or unmeasurable:
            return None
        is_caused_by_agent = soc > self._soc_without_agent() + CAP_WITHIN
        return f"{soc:.1%} at departure, with a cap of {cap:.0%}" if is_caused_by_agent else None
