"""The phases that bring a pack to a steep part of its OCV curve, and measure its SOC there."""

from dataclasses import dataclass, field, replace
from statistics import fmean

from cellward.calibration.target import STOP_MARGIN_V
from cellward_edge.calibration.routine import adoption, discharge_curve, measurement
from cellward_edge.calibration.routine.facts import Facts
from cellward_edge.calibration.routine.recovery import recovery_phase
from cellward_edge.calibration.routine.run import FIRST_PHASE, Approach, Phase, Run
from cellward_edge.calibration.routine.stage import (
    FLOWING_FRACTION,
    HOLDING,
    Charging,
    Moving,
    Next,
    Stage,
    Stop,
    cell_taper,
    charging,
    ramp,
)
from cellward_edge.supervisor.commands import Commands, Packs

DERATE_FROM_K, DERATE_TO_K = 15.0, 3.0  # below the circuit's temperature limit
FULL_C_RATE = 0.02  # a charge is complete once its current has stayed below this for FULL_FOR_S
FULL_FOR_S = 20.0
RETRIES = 2
RETRY_DEEPER = 0.01  # of SOC, after a refused measurement; it doubles with each retry
DISPLAY_ENDS = 0.01  # a displayed SOC this low counts as empty


def _may_be_in_buffer(approach: Approach, facts: Facts) -> bool:
    """Whether a display is at 0 % with a buffer possibly below. It would stop counting, and later show too much."""
    return any(
        facts.readings.latest("bms_soc", pack) <= DISPLAY_ENDS and facts.monitor.estimators[pack].possible_buffer
        for pack in approach.packs
    )


def _rest_once_steep(run: Run, facts: Facts) -> Next:
    """Go to the rest once the weakest cell's voltage shows the target SOC, whatever coulomb counting says."""
    approach, estimators, targets = run.approaches[0], facts.monitor.estimators, facts.monitor.battery().targets
    cells_v = {pack: facts.readings.latest("cell_min_v", pack) for pack in approach.packs}
    socs = [estimators[pack].read_rest(cell_v).soc for pack, cell_v in cells_v.items()]
    run.target_soc = targets.low or run.target_soc  # the curve is still being learned
    for pack, cell_v in cells_v.items():
        approach.discharge_curves[pack] = discharge_curve.extended(
            approach.discharge_curves.get(pack, []), estimators[pack], run.removed[pack], cell_v
        )
    near_the_limit = min(cells_v.values()) < facts.limits.v_min + STOP_MARGIN_V
    return (
        Phase.REST
        if near_the_limit
        or _may_be_in_buffer(approach, facts)
        or min(socs) <= max(targets.floor, run.target_soc - approach.deeper)
        else None
    )


class Discharging(Stage):
    """Discharges all packs through the circuit, with less power as it heats up or a cell nears its minimum."""

    def commands(self, run: Run, facts: Facts) -> Commands:
        abilities, taper = facts.abilities, cell_taper(facts, min(facts.readings.each("cell_min_v")))
        cool_k = abilities.circuit_max_c - facts.readings.latest("circuit_temperature_c")
        fraction = min(taper, ramp(cool_k, DERATE_TO_K, DERATE_FROM_K))
        on = replace(HOLDING, circuit_main=True, circuit_backup=True, circuit_share=fraction)
        return replace(on, helper_loads=bool(abilities.helper_load_w) and taper == 1, balance=abilities.balances)

    def shows_progress(self, run: Run, facts: Facts) -> bool:
        return sum(facts.monitor.powers_w()) > FLOWING_FRACTION * facts.supervisor.inputs.commanded_w > 0

    def advance(self, run: Run, facts: Facts) -> Next:
        return _rest_once_steep(run, facts)


class Emptying(Moving):
    """Moves energy out of one pack into the others, until it is low enough to measure."""

    def commands(self, run: Run, facts: Facts) -> Commands:
        return self.from_pack(run.approaches[0].packs[0], facts)

    def advance(self, run: Run, facts: Facts) -> Next:
        return _rest_once_steep(run, facts)


CREEP = 0.005  # a rise of the displayed SOC in a rest that the current sensor's offset cannot explain


@dataclass
class ToppingUp(Charging):
    """Charges until the current has tapered off, and the highest cell is on the steep part near full."""

    full_s: float = 0.0

    def commands(self, run: Run, facts: Facts) -> Commands:
        return replace(charging(1.0), balance=facts.abilities.balances)

    def advance(self, run: Run, facts: Facts) -> Next:
        monitor = facts.monitor
        has_tapered = -sum(facts.c_rates) < FULL_C_RATE * len(monitor.estimates)
        full = has_tapered and any(
            estimator.read_rest(cell_v).soc >= (monitor.battery().targets.top or 1.0)
            for estimator, cell_v in zip(monitor.estimators, facts.readings.each("cell_max_v"), strict=True)
        )
        self.full_s = self.full_s + facts.dt_s if full else 0.0
        return Phase.REST if self.full_s >= FULL_FOR_S else None


@dataclass
class Resting(Stage):
    """Lets the voltage relax, then checks the measurement and either takes it, discharges further or stops."""

    traces: dict[int, measurement.Trace] = field(default_factory=dict)
    """The voltages so far of each pack that is to be measured."""
    next_point_s: float = 0.0
    shown_at_first: float | None = None
    """The displayed SOC at the start of the rest, carried forward by coulomb counting."""

    def commands(self, run: Run, facts: Facts) -> Commands:
        # A full pack's charger is off already, and a keep-alive charge would disturb its voltage.
        method = run.approaches[0].method
        packs = Packs.SPLIT if method == "transfer" else Packs.FREE
        return replace(HOLDING, packs=packs, hold_charger=method != "charge")

    def shows_progress(self, run: Run, facts: Facts) -> bool:
        return facts.is_quiet and not facts.interlock_pending and not facts.supervisor.inputs.sent.charge_to_soc

    def advance(self, run: Run, facts: Facts) -> Next:
        monitor = facts.monitor
        self._watch_bms(run, facts)
        if not self.progress_s or self.elapsed_s < self.next_point_s:
            return None
        self.next_point_s = self.elapsed_s + measurement.TRACE_EVERY_S
        for pack in run.approaches[0].packs:
            earlier = self.traces.get(pack, [])[-measurement.TRACE_POINTS :]
            self.traces[pack] = [*earlier, measurement.point(monitor, pack, self.elapsed_s, run.removed[pack])]
        if not all(measurement.settled(monitor.estimators[pack], trace) for pack, trace in self.traces.items()):
            return None
        if any(monitor.pack_states[pack].plausibility.miscounts for pack in self.traces):
            return Stop("The measurement was refused: the BMS counts a current that its signal does not show.")
        if any(map(monitor.may_have_other_cells, self.traces)):
            return Stop("The measurement was refused: the cell model does not explain this voltage at the shown SOC.")
        if self._cross_check_fails(facts):
            return Stop("The measurement was refused: the cells' voltages do not follow the pack's.")
        if not all(self._is_explained(run, facts, pack) for pack in self.traces):
            return Stop(
                "The measurement was refused: the cell model does not explain the voltage during the discharge."
            )
        found = {pack: measurement.read_finally(monitor.estimators[pack], trace) for pack, trace in self.traces.items()}
        refusal = next((reading.refusal for reading in found.values() if reading.refusal), None)
        return self._try_deeper(run, facts, refusal) if refusal else self._take(run, facts, found)

    def _is_explained(self, run: Run, facts: Facts, pack: int) -> bool:
        points, estimator = run.approaches[0].discharge_curves.get(pack, []), facts.monitor.estimators[pack]
        return discharge_curve.is_explained(points, estimator, run.removed[pack], self.traces[pack][-1].low_v)

    def _watch_bms(self, run: Run, facts: Facts) -> None:
        if (shown := facts.monitor.bms_soc) is None or run.adopting:
            self.shown_at_first = None
            return
        counted = fmean(facts.c_rates) * facts.dt_s / 3600
        self.shown_at_first = shown if self.shown_at_first is None else self.shown_at_first - counted
        digit = max(pack_state.correction.digit for pack_state in facts.monitor.pack_states)
        run.bms_creeps |= shown - self.shown_at_first > CREEP + digit

    def _cross_check_fails(self, facts: Facts) -> bool:
        cross_checks = (facts.supervisor.inputs.packs[pack] for pack in self.traces)
        return any(cross_check.is_frozen or cross_check.disagrees for cross_check in cross_checks)

    def _try_deeper(self, run: Run, facts: Facts, refusal: str) -> Next:
        approach = run.approaches[0]
        if approach.method in ("discharge", "transfer") and _may_be_in_buffer(approach, facts):
            return Stop(
                "The display reached 0 % before the cells were low enough to measure. What lies below may be "
                "the maker's buffer. State pack.window in the profile."
            )
        if approach.method not in ("discharge", "transfer") or approach.tries >= RETRIES:
            return Stop(f"The measurement was refused: {refusal}.")
        approach.deeper += min(RETRY_DEEPER * 2**approach.tries, run.target_soc / 4)
        approach.tries += 1
        return FIRST_PHASE[approach.method]

    def _take(self, run: Run, facts: Facts, found: dict[int, measurement.Reading]) -> Next:
        monitor, approach = facts.monitor, run.approaches.pop(0)
        run.measurements += [measurement.adopt(monitor, pack, one, self.elapsed_s) for pack, one in found.items()]
        adoption.begin(run, monitor, approach.packs, one_by_one=approach.method == "transfer")
        if run.approaches and not (approach.method == "transfer" and run.approaches[0].method == "charge"):
            return FIRST_PHASE[run.approaches[0].method]
        return recovery_phase(run, facts)
