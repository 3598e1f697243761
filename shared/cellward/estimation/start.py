"""The state to start from: a new one, or a saved one made to fit the pack as it is described now."""

import math

from cellward.cell.pack import Pack
from cellward.errors import CellwardError
from cellward.estimation.capacity.filter import CapacityFilter
from cellward.estimation.learning.level import OFFSET
from cellward.estimation.learning.matched_cell import MatchedCell
from cellward.estimation.learning.placement import Reference
from cellward.estimation.learning.tracker import Tracker
from cellward.estimation.learning.unproved_pack import UnprovedPack, first_knowledge
from cellward.estimation.power.circuit import CircuitFilter
from cellward.estimation.power.gains import Tuning
from cellward.estimation.power.pack_circuit import PackCircuit
from cellward.estimation.signals.sample import Sensors
from cellward.estimation.signals.silence import START_ERROR
from cellward.estimation.soc import filter as soc_filter
from cellward.estimation.soc.filter import SocFilter
from cellward.estimation.state import State, read_state

INITIAL_SOC_ERROR = 0.01
SAME_NAMEPLATE = 0.02  # a profile may be given a more exact figure for the same pack


def new_state(pack: Pack, sensors: Sensors, tuning: Tuning, soc: float | None = None) -> State:
    if soc is not None and not 0 <= soc <= 1:
        raise CellwardError(f"The initial SOC is {soc}. Give it as a fraction from 0 to 1.")
    circuit = CircuitFilter.start(tuning.rc_pairs)
    circuit.set_gains(*tuning.gains.at(1.0, 1.0))
    state = State(PackCircuit(circuit), CapacityFilter.start(sensors), nameplate=(pack.series, pack.capacity_ah))
    if pack.matches_model:
        span = (0.0, 1.0) if soc is None else (soc - INITIAL_SOC_ERROR, soc + INITIAL_SOC_ERROR)
        state.soc = SocFilter.start(sensors, pack.capacity_error, *span)
    else:
        reference = None if soc is None else Reference(soc, INITIAL_SOC_ERROR / 2, measured=True)
        state.knowledge = first_knowledge(pack, sensors, reference)
    state.power.surface_soc = 0.5 if soc is None else soc
    return state


def restored_state(pack: Pack, sensors: Sensors, tuning: Tuning, saved: str) -> State:
    state = read_state(saved)
    series, capacity_ah = state.nameplate = state.nameplate or (pack.series, pack.capacity_ah)
    if not pack.matches_model and (series != pack.series or abs(capacity_ah / pack.capacity_ah - 1) > SAME_NAMEPLATE):
        return new_state(pack, sensors, tuning)
    if state.power.circuit.pair_count != tuning.rc_pairs:
        state.power.circuit = CircuitFilter.start(tuning.rc_pairs)
    if state.soc and not pack.matches_model:
        _begin_learning(state, state.soc, pack, sensors)
    elif (known := state.knowledge) and pack.matches_model:
        state.soc, state.knowledge = SocFilter.start(sensors, pack.capacity_error, known.low, known.high), None
    return state


def _begin_learning(state: State, old: SocFilter, pack: Pack, sensors: Sensors) -> None:
    """Capacity, resistance and the sensor's offset are kept. The SOC is too, but it rested on an unproved model."""
    reference = Reference(min(1.0, max(0.0, old.soc)), math.hypot((old.high - old.low) / 4, START_ERROR), False)
    state.knowledge, state.soc = first_knowledge(pack, sensors, reference), None
    _, covariance = old.belief.moments()
    state.knowledge.level.observe(OFFSET, old.offset_c, math.sqrt(covariance[soc_filter.OFFSET, soc_filter.OFFSET]))


def tracker_of(state: State, pack: Pack, sensors: Sensors) -> Tracker:
    if state.soc:
        return MatchedCell(pack, sensors, state.soc, state.capacity)
    if state.knowledge is None:
        raise CellwardError("The saved estimator state cannot be read: it has no SOC.")
    return UnprovedPack(pack, state.knowledge, state.capacity, state.bms)
