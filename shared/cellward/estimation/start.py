"""Makes the estimator's first state: a new one, or a saved one adapted to the pack's present description."""

import math

from cellward.cell.pack import Pack
from cellward.cell.prior import Priors, kind_of
from cellward.errors import CellwardError
from cellward.estimation.power.circuit import CircuitFilter
from cellward.estimation.power.gains import Tuning
from cellward.estimation.power.pack_circuit import PackCircuit
from cellward.estimation.signals.sample import Sensors
from cellward.estimation.soc.carried import Carried
from cellward.estimation.soc.ends import EndFinder
from cellward.estimation.soc.tracker import Tracker
from cellward.estimation.state import State, read_state

SAME_NAMEPLATE = 0.02  # a capacity that changes by less than this fraction is a better figure for the same pack
UNCHECKED_SOC_ERROR = 0.055  # added to the SOC's deviation if the model turns out not to be of these very cells


def _model_of(pack: Pack) -> str:
    """A text that changes whenever the saved filter would not fit the pack's model."""
    return f"{kind_of(pack)} {pack.cell.fingerprint} {pack.cell.capacity_ah} {pack.window}"


def new_state(
    pack: Pack, sensors: Sensors, tuning: Tuning, priors: Priors, soc: float | None = None
) -> tuple[State, Tracker]:
    if soc is not None and not 0 <= soc <= 1:
        raise CellwardError(f"The initial SOC is {soc}. Give it as a fraction from 0 to 1.")
    circuit, tracker = CircuitFilter.start(tuning.rc_pairs), Tracker(pack, sensors, priors, soc=soc)
    circuit.set_gains(*tuning.gains.at(1.0, 1.0))
    power = PackCircuit(circuit, surface_soc=0.5 if soc is None else soc)
    return State(power, tracker.state, nameplate=(pack.series, pack.capacity_ah), model=_model_of(pack)), tracker


def restored_state(pack: Pack, sensors: Sensors, tuning: Tuning, priors: Priors, saved: str) -> tuple[State, Tracker]:
    """Read a saved state. With another cell model only the results are carried over, and with another pack nothing."""
    state = read_state(saved)
    series, capacity_ah = state.nameplate = state.nameplate or (pack.series, pack.capacity_ah)
    if not pack.matches_model and (series != pack.series or abs(capacity_ah / pack.capacity_ah - 1) > SAME_NAMEPLATE):
        return new_state(pack, sensors, tuning, priors)
    if state.power.circuit.pair_count != tuning.rc_pairs:
        state.power.circuit = CircuitFilter.start(tuning.rc_pairs)
    if state.soc and state.model == _model_of(pack):
        return state, Tracker(pack, sensors, priors, state.soc)
    if state.carried is None:
        raise CellwardError("The saved estimator state cannot be read: it has no SOC.")
    tracker = Tracker(pack, sensors, priors)
    tracker.carry(_with_curve(state.carried, state, pack))
    state.soc, state.model, state.curve_shift_v = tracker.state, _model_of(pack), None
    state.references.top, state.references.bottom = EndFinder(1), EndFinder(-1)
    return state, tracker


def _with_curve(carried: Carried, state: State, pack: Pack) -> Carried:
    """Adapt carried results to the new model: widen the SOC, or add the OCV curve that release 0.2.0 learned."""
    if state.model.startswith("matched") and not pack.matches_model:
        return carried._replace(soc=(carried.soc[0], math.hypot(carried.soc[1], UNCHECKED_SOC_ERROR)))
    if state.curve_shift_v is None or state.model != pack.cell.fingerprint:
        return carried
    curves, (lowest, highest), shift_v = pack.cell.tables.at(25.0), *state.curve_shift_v
    volts = (curves.branch_v(-1.0) + shift_v).tolist()
    return carried._replace(curve=[point for point in zip(pack.cell.soc, volts) if lowest <= point[0] <= highest])
