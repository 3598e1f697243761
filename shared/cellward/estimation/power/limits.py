"""From the estimators' state to the pack's power limits: the weakest cell, margins, anchor and fallback."""

import math
from operator import itemgetter
from typing import Literal, NamedTuple

from cellward.cell.pack import Pack
from cellward.cell.tables import Curves, Point
from cellward.estimation.power.circuit import GROWTH, OFFSET, reference_ohm
from cellward.estimation.power.hppc import hppc_limits_w
from cellward.estimation.power.imbalance import PRIOR_SHARE, PRIOR_V
from cellward.estimation.power.lab_ceiling import LabCeiling
from cellward.estimation.power.lab_scale import LabScale
from cellward.estimation.power.pulse import HORIZONS_S, Binding, Capability, Cell, Limit
from cellward.estimation.soc.filter import REFERENCE_ERROR
from cellward.estimation.state import State

UNSETTLED_MARGIN = 0.3  # the most that is added to resistance for the filter's own doubt
LEAST_MARGIN = 0.01
SOC_MARGIN = 0.5  # of the way to the belief's edge: one standard deviation, as for resistance
CREDIT = 0.5  # of a resistance below the table's: it was learned at gentle currents, and may not hold at the limit

Method = Literal["hppc", "model", "sop"]


class PowerLimit(NamedTuple):
    power_w: float
    binding: Binding


class PowerLimits(NamedTuple):
    """The pack's limits by horizon in seconds: 2, 10 and 30."""

    discharge: dict[int, PowerLimit]
    charge: dict[int, PowerLimit]
    method: Method


class Limiter:
    def __init__(self, pack: Pack, sensor_error_v: float) -> None:
        self._pack, self._capability = pack, Capability(pack.cell)
        self._sensor_error_v, self._lab_scale = sensor_error_v, None
        self._cells = pack.series * pack.parallel
        self._method: Method = "sop" if pack.cell.sop else "model"
        self._ceiling = LabCeiling(pack.cell.sop) if pack.cell.sop else None
        if pack.cell.sop:
            self._lab_scale = LabScale(pack.cell, pack.cell.sop.youngest)
        elif pack.cell.pulse_power:
            self._lab_scale = LabScale(pack.cell, pack.cell.pulse_power.points, c_rates=(0.0,))

    def limits(self, state: State, curves: Curves, point: Point, all_horizons: bool) -> PowerLimits:
        pack, circuit = self._pack, state.circuit
        weakest, horizons_s = self._weakest(state, curves, point), HORIZONS_S if all_horizons else HORIZONS_S[:1]
        ways = self._capability.limits(curves, point, weakest, circuit.pairs(point), state.memory.lagged_a, horizons_s)
        method, caps_w = self._method, (math.inf, math.inf)
        if not (state.voltage_seen and circuit.settled):
            method, caps_w = "hppc", hppc_limits_w(pack, (cell.soc for cell in weakest), state.temperature_c)
        return PowerLimits(
            self._finish(0, ways[0], weakest[0], caps_w[0], state),
            self._finish(1, ways[1], weakest[1], caps_w[1], state),
            method,
        )

    def _finish(self, way: int, limits: list[Limit], cell: Cell, cap_w: float, state: State) -> dict[int, PowerLimit]:
        ratios = self._lab_scale.ratios(way, cell.surface_soc, cell.temperature_c) if self._lab_scale else _UNSCALED
        found = []
        for (power_w, binding), ratio in zip(limits, ratios):
            # A measured power can raise a limit only where the model's voltage was the reason for it.
            power_w *= self._cells * (ratio if ratio < 1 or binding == "voltage" else 1.0)
            found.append(PowerLimit(power_w, binding) if power_w <= cap_w else PowerLimit(cap_w, "voltage"))
        if self._ceiling:
            ceilings_w = self._ceiling.powers_w(way, cell.soc, cell.temperature_c, state.capacity.share)
            found = [PowerLimit(min(w, self._cells * most_w), by) for (w, by), most_w in zip(found, ceilings_w)]
        if len(found) == 1:
            return {10: found[0]}
        usual, short, long = found  # what can be held for a time can be held for a shorter one
        return {2: max(usual, short, key=_WATTS), 10: usual, 30: min(long, usual, key=_WATTS)}

    def _weakest(self, state: State, curves: Curves, point: Point) -> tuple[Cell, Cell]:
        cell, soc, circuit = self._pack.cell, state.soc, state.circuit
        ref_ohm = reference_ohm(point, cell.transfer_a, cell.capacity_ah)
        growth = circuit.state[GROWTH]
        share = growth if growth > 0 else CREDIT * growth
        share += min(UNSETTLED_MARGIN, circuit.growth_deviation) + LEAST_MARGIN
        offset_v = state.memory.hysteresis * point.hysteresis_v + circuit.state[OFFSET]
        found = []
        for sign, edge, imbalance, apart_v in (
            (1, soc.low, state.low_cell, state.below_v),
            (-1, soc.high, state.high_cell, state.above_v),
        ):
            if apart_v is not None:
                extra_ohm = imbalance.volts_per_c(ref_ohm * cell.capacity_ah) / cell.capacity_ah
                apart_v = max(0.0, apart_v - extra_ohm * max(0.0, sign * state.current_a))
            elif self._pack.series > 1:
                extra_ohm, apart_v = PRIOR_SHARE * ref_ohm, PRIOR_V
            else:
                extra_ohm = apart_v = 0.0
            # The interval's floor is a matter of definition, and says nothing about where the knee is.
            shift = -sign * SOC_MARGIN * math.sqrt(max(0.0, (edge - soc.soc) ** 2 - REFERENCE_ERROR**2))
            cautious = min(1.0, max(0.0, soc.soc + shift))
            surface = state.surface_soc + cautious - soc.soc
            # The measured voltage holds whatever the SOC is, so a doubt about SOC only moves the knee closer.
            held_v = (point.ocv_v - curves.mean_ocv_v(surface)) if state.voltage_seen else 0.0
            found.append(
                Cell(
                    cautious,
                    surface,
                    offset_v + held_v - sign * (apart_v + self._sensor_error_v),
                    share * ref_ohm + extra_ohm,
                    state.temperature_c,
                    state.hottest_c,
                )
            )
        return found[0], found[1]


_WATTS = itemgetter(0)
_UNSCALED = [1.0] * len(HORIZONS_S)
