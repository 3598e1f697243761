"""The phases of a commissioning run, which charges the vehicle and then tests its switches, loads, sensors and charger.

What the agent cannot test, such as that the commands lapse without it, is on the checklist in docs/commissioning.md.
"""

import math
from dataclasses import dataclass, field, replace
from statistics import fmean

from cellward.calibration.plan import TEST_LOAD_SOC, commissioning_soc
from cellward.estimation.signals.consistency import outside_cells_v
from cellward.messages import Commissioning
from cellward_edge.battery.monitor import MODEL_WITHIN_V
from cellward_edge.battery.soc_correction import BMS_JUMP
from cellward_edge.calibration.routine import adoption, approaches
from cellward_edge.calibration.routine.facts import Facts
from cellward_edge.calibration.routine.keep_alive import longest_trial_s
from cellward_edge.calibration.routine.recovery import display_under_reading, recovery_phase
from cellward_edge.calibration.routine.run import Approach, Phase, Run
from cellward_edge.calibration.routine.stage import (
    CHARGING_C_RATE,
    HOLDING,
    TEST_CHARGE_SOC,
    Charging,
    Next,
    Stage,
    Stop,
    charging,
)
from cellward_edge.supervisor.commands import Commands
from cellward_edge.supervisor.interlocks import Reaction

STOPPED_FOR_S = 180.0  # a charge has ended after this long without current
STOPPED_SHORT_FOR_S = 900.0  # the same below the SOC that was asked for, where the charger may only be pausing
BULK_BELOW_SOC = 0.9  # above it, the taper hides the charger's power
BULK_S = 300.0  # the least time over which that power is measured
SHORT_OF_READY = 0.02
SENSORS_AGREE_V = 0.002  # how far the mean cell may lie outside the lowest and highest without a correction
MOST_PACK_VOLTAGE_ERROR = 0.008  # the largest relative error that is corrected; more fails the run
LOAD_TEST_S = (20.0, 300.0)  # the shortest and the longest test of the discharge circuit
TRANSFER_TEST_S = 60.0
TRANSFER_TEST_SOC = 0.5  # the least SOC to which the vehicle is charged before energy is moved
WATCHED_FOR_S = 3600.0  # for the standing load, since many loads come once an hour


def _takes_charge(facts: Facts) -> bool:
    return min(facts.c_rates) < -CHARGING_C_RATE


@dataclass
class Filling(Charging):
    """Charges to the cap, plus what the load test will take. Then it checks the voltage sensors and the cell model."""

    stopped_s: float = 0.0
    has_flowed: bool = False
    bulk_ws: float = 0.0
    bulk_s: float = 0.0

    def commands(self, run: Run, facts: Facts) -> Commands:
        if _must_test_transfer(run, facts):
            return charging(min(1.0, max(TRANSFER_TEST_SOC, run.came_with_soc + TEST_CHARGE_SOC)))
        return charging(
            min(1.0, commissioning_soc(facts.situation(run)) + TEST_LOAD_SOC) - display_under_reading(run, facts)
        )

    @staticmethod
    def _go_on_to_transfer(run: Run, facts: Facts) -> Next:
        if failure := _compare_sensors(run, facts):
            return Stop(failure, Reaction.RELEASE)
        run.approaches = [Approach("transfer", [0])]
        return Phase.MOVE

    def advance(self, run: Run, facts: Facts) -> Next:
        shown = (facts.monitor.bms_soc or 0.0) + display_under_reading(run, facts)
        self.stopped_s = 0.0 if _takes_charge(facts) else self.stopped_s + facts.dt_s
        self.has_flowed |= not self.stopped_s
        if not self.stopped_s and shown < BULK_BELOW_SOC:
            self.bulk_ws, self.bulk_s = self.bulk_ws + facts.charger_w() * facts.dt_s, self.bulk_s + facts.dt_s
        if _must_test_transfer(run, facts):
            return self._go_on_to_transfer(run, facts) if self.stopped_s >= STOPPED_FOR_S and self.has_flowed else None
        is_short = shown < commissioning_soc(facts.situation(run)) - SHORT_OF_READY
        if self.stopped_s < (STOPPED_SHORT_FOR_S if is_short else STOPPED_FOR_S):
            return None
        run.approaches = []
        run.note(
            stops_at_soc=round(shown, 3), **({"charger_w": self.bulk_ws / self.bulk_s} if self.bulk_s > BULK_S else {})
        )
        if shown < run.booking.ready_soc - SHORT_OF_READY:
            return Stop(
                f"The charge stopped at {shown:.0%}, and {run.booking.ready_soc:.0%} was booked. "
                "If that is the vehicle's cap, state it as max_soc in its profile.",
                Reaction.RELEASE,
            )
        if failure := _compare_sensors(run, facts) or _compare_model(run, facts):
            return Stop(failure, Reaction.RELEASE)
        return Phase.TEST_MAIN if facts.abilities.circuit_w else Phase.REST


def _must_test_transfer(run: Run, facts: Facts) -> bool:
    """Whether the transfer has yet to be tested. That comes before filling, since a full pack can take no energy."""
    return bool(facts.abilities.transfer_w) and run.record.transfer_w is None


def _compare_sensors(run: Run, facts: Facts) -> str | None:
    """Record each pack voltage's error against its cells', which are more exact. Returns a failure if it is large."""
    readings, errors = facts.readings, []
    for pack in readings.packs:
        mean_v = readings.latest("voltage_v", pack) * (1 + readings.voltage_errors.get(pack, 0.0))
        mean_v /= facts.monitor.pack.series
        low_v, high_v = readings.latest("cell_min_v", pack), readings.latest("cell_max_v", pack)
        agrees = outside_cells_v(mean_v, low_v, high_v) <= SENSORS_AGREE_V
        errors.append(0.0 if agrees else round(2 * mean_v / (low_v + high_v) - 1, 5))
    if (worst := max(errors, key=abs)) and abs(worst) > MOST_PACK_VOLTAGE_ERROR:
        return (
            f"The pack's voltage is {worst:+.1%} off its cells' voltages. "
            "Check both sensors, and pack.series in the profile."
        )
    run.note(pack_voltage_errors=errors)
    facts.monitor.correct_voltages(errors)
    return None


def _compare_model(run: Run, facts: Facts) -> str | None:
    """Record how well the cell model explains the voltage. Returns a failure if it does not."""
    cell_v, shown = fmean(facts.readings.each("cell_max_v")), facts.monitor.bms_soc or 0.0
    miss_v = max(map(facts.monitor.unexplained_v, facts.readings.packs), key=abs)
    run.note(model_miss_v=round(miss_v, 3))
    if abs(miss_v) > MODEL_WITHIN_V:
        return (
            f"At {shown:.0%} a cell has {cell_v:.2f} V, which the cell model does not explain. "
            "Is pack.cell in the profile a model of these cells?"
        )
    return None


@dataclass
class MeasuringCircuit(approaches.Discharging):
    """Measures the power of the discharge circuit and of the helper loads, in a short discharge."""

    circuit_w: list[float] = field(default_factory=list)
    others_w: list[float] = field(default_factory=list)
    taken: float = 0.0

    def advance(self, run: Run, facts: Facts) -> Next:
        sent, readings = facts.supervisor.inputs.sent, facts.readings
        self.taken += fmean(facts.c_rates) * facts.dt_s / 3600
        if self.progress_s and sent.circuit_on:
            own_w = readings.latest("circuit_current_a") * fmean(readings.each("voltage_v"))
            self.circuit_w.append(own_w / sent.circuit_share)
            self.others_w += [sum(facts.monitor.powers_w()) - own_w] * sent.helper_loads
        if self.progress_s < LOAD_TEST_S[0] or (self.taken < TEST_LOAD_SOC and self.elapsed_s < LOAD_TEST_S[1]):
            return None
        run.note(switches=True, circuit_w=fmean(self.circuit_w))
        if self.others_w:
            run.note(helper_load_w=max(0.0, min(*self.others_w, facts.abilities.helper_load_w)))
        return Phase.REST


class MeasuringTransfer(approaches.Emptying):
    """Measures the power of the converter between the packs."""

    def advance(self, run: Run, facts: Facts) -> Next:
        sent = facts.supervisor.inputs.sent
        if self.progress_s < TRANSFER_TEST_S or not sent.transfer_share:
            return None
        run.note(transfer_w=facts.monitor.powers_w()[0] / sent.transfer_share)
        run.approaches = []
        return recovery_phase(run, facts)


@dataclass
class Holding(Stage):
    """Measures the standing load, while the keep-alive tries ever longer pauses of the charger."""

    ahead_at_first: float | None = None
    """The displayed SOC less our estimate, at the start of this phase."""

    def commands(self, run: Run, facts: Facts) -> Commands:
        return replace(HOLDING, open_contactors=self.elapsed_s > STOPPED_FOR_S)

    def shows_progress(self, run: Run, facts: Facts) -> bool:
        return facts.is_quiet and not facts.interlock_pending

    def advance(self, run: Run, facts: Facts) -> Next:
        record, readings, drawn_w = run.record, facts.readings, max(0.0, sum(facts.monitor.powers_w()))
        if self.progress_s:
            supply_v = min(record.supply_v or math.inf, readings.latest("supply_v"))
            run.note(standing_w=max(drawn_w, record.standing_w or 0.0), supply_v=round(supply_v, 2))
        if self.progress_s and readings.mean("contactors_closed") == 0:
            run.note(standing_open_w=max(drawn_w, record.standing_open_w or 0.0))
        held = facts.abilities.charge_source != "plug" or (record.hold_s or 0.0) >= longest_trial_s(facts.abilities)
        run.has_held = held and self.elapsed_s >= WATCHED_FOR_S
        self._undo_a_jump(run, facts)
        return Phase.RECHARGE if run.has_held else None

    def _undo_a_jump(self, run: Run, facts: Facts) -> None:
        """Correct a BMS that has taken our rest on LFP's upper plateau for a full pack, as some do."""
        monitor = facts.monitor
        ahead = monitor.mean_bms_error()
        self.ahead_at_first = ahead if self.ahead_at_first is None else self.ahead_at_first
        if (
            run.has_held
            and abs(ahead) > abs(self.ahead_at_first) + 2 * BMS_JUMP
            and "adopt_soc" in monitor.profile.commands
        ):
            adoption.correct_into_interval(run, monitor, facts.readings.packs)


STAGES: dict[Phase, type[Stage]] = {
    Phase.TOP_UP: Filling,
    Phase.DISCHARGE: MeasuringCircuit,
    Phase.MOVE: MeasuringTransfer,
    Phase.REST: Holding,
}


def conclude(run: Run) -> Commissioning:
    """The finished run's record. A charger that fails only after a long pause passes, for the shorter pauses."""
    record = run.record
    if run.charger_quit and record.hold_s and record.standing_w is not None and not run.alarm:
        run.stop_reason = None
        note = (
            f"The charger did not come back after a longer pause, so pauses stay under {record.hold_s / 60:.0f} "
            "minutes. It may need to be plugged in again."
        )
        return record.model_copy(update={"note": note})
    if run.stop_reason:
        cure = " State a shorter hold_timeout_s in the profile." * (run.charger_quit and not record.hold_s)
        run.stop_reason += cure
    return record.model_copy(update={"failure": run.stop_reason})
