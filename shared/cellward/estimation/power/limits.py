"""The pack's power limits: the weakest cell with its margins, scaled to any lab table, or else the HPPC fallback."""

import math
from operator import itemgetter
from typing import Literal, NamedTuple

from cellward.cell.pack import Pack
from cellward.cell.tables import Curves, Point
from cellward.estimation.power.circuit import GROWTH, OFFSET, reference_ohm
from cellward.estimation.power.hppc import limits_at_w
from cellward.estimation.power.imbalance import PRIOR_FRACTION, PRIOR_V, Imbalance
from cellward.estimation.power.lab_ceiling import LabCeiling
from cellward.estimation.power.lab_scale import LabScale
from cellward.estimation.power.pack_circuit import PackCircuit
from cellward.estimation.power.pulse import CHARGE, DISCHARGE, HORIZONS_S, Binding, Capability, Limit, WeakestCell
from cellward.estimation.signals.history import History
from cellward.estimation.signals.screening import Screening
from cellward.estimation.soc.tracker import Tracking

UNSETTLED_MARGIN = 0.3  # the most that is added to the resistance for the filter's uncertainty, as a fraction
LEAST_MARGIN = 0.01  # always added to the resistance, as a fraction
SOC_MARGIN = 0.5  # of the way to the SOC interval's end: one standard deviation, as for resistance
# A resistance below the table's counts by this fraction, since it was learned at gentle currents and may not hold at
# the limit.
CREDIT = 0.5

USUAL_HORIZON_S = HORIZONS_S[:1]

Method = Literal["hppc", "model", "sop"]


class PowerLimit(NamedTuple):
    power_w: float
    binding: Binding
    """Which of the cell's limits sets the power."""


class PowerLimits(NamedTuple):
    """The pack's limits by horizon in seconds: 2, 10 and 30."""

    discharge: dict[int, PowerLimit]
    charge: dict[int, PowerLimit]
    method: Method


# SOC, surface SOC, current, the voltage beyond the model's, added and reference resistance, and the model's OCV
MeanCell = tuple[float, float, float, float, float, float, float]


def _as_measured(power: PackCircuit, signals: Screening, point: Point) -> list[Point]:
    """The model's values with the OCV that the lowest and the highest cell's voltages imply.

    One of these cells may be on a knee while the estimated SOC is still on a plateau.
    """
    if power.voltage_v is None:
        return []
    mean_v = power.voltage_v + power.current_a * (
        point.hppc_discharge_ohm if power.current_a > 0 else point.hppc_charge_ohm
    )
    return [point._replace(ocv_v=cell_v) for cell_v in signals.extremes_around_v(mean_v) or (mean_v,)]


class Limiter:
    """Computes a pack's power limits. An SOC uncertainty up to `least_uncertainty` costs no margin."""

    def __init__(self, pack: Pack, sensor_error_v: float, least_uncertainty: float) -> None:
        self._pack, self._cell, self._capability = pack, pack.cell, Capability(pack.cell)
        self._sensor_error_v, self._lab_scale = sensor_error_v, None
        self._least_uncertainty = least_uncertainty
        self._cells = pack.series * pack.parallel
        self._method: Method = "sop" if pack.cell.sop else "model"
        self._ceiling = LabCeiling(pack.cell.sop) if pack.cell.sop else None
        if pack.cell.sop:
            self._lab_scale = LabScale(pack.cell, pack.cell.sop.youngest)
        elif pack.cell.pulse_power:
            self._lab_scale = LabScale(pack.cell, pack.cell.pulse_power.points, c_rates=(0.0,))

    def limits(
        self,
        power: PackCircuit,
        signals: Screening,
        history: History,
        tracking: Tracking,
        curves: Curves,
        point: Point,
        all_horizons: bool,
        with_table: bool = True,
    ) -> PowerLimits:
        cell, circuit, capacity_ratio = self._cell, power.circuit, tracking.capacity[0]
        ref_ohm, growth = reference_ohm(point, cell.transfer_a, cell.capacity_ah), circuit.state[GROWTH]
        uncertainty = circuit.growth_deviation
        margin = (uncertainty if uncertainty < UNSETTLED_MARGIN else UNSETTLED_MARGIN) + LEAST_MARGIN
        aged_ohm = ((growth if growth > 0 else CREDIT * growth) + margin) * ref_ohm
        offset_v = history.hysteresis * point.hysteresis_v + circuit.state[OFFSET]
        mean = tracking.soc, power.surface_soc, power.current_a, offset_v, aged_ohm, ref_ohm, point.ocv_v
        out = self._weakest(
            DISCHARGE, mean, tracking.soc - tracking.low, power.low_cell, signals.below_v, signals, curves
        )
        into = self._weakest(
            CHARGE, mean, tracking.high - tracking.soc, power.high_cell, signals.above_v, signals, curves
        )
        horizons_s, pairs = HORIZONS_S if all_horizons else USUAL_HORIZON_S, circuit.pairs(point)
        discharge, charge = self._capability.limits(
            curves, point, (out, into), pairs, history.lagged_a, horizons_s, capacity_ratio
        )
        method, out_cap_w, in_cap_w = self._method, math.inf, math.inf
        if not (signals.voltage_seen and circuit.settled):
            tables = cell.tables.at(signals.temperature_c)
            cells = tables.at(out.soc), tables.at(into.soc), *_as_measured(power, signals, point)
            method, (out_cap_w, in_cap_w) = "hppc", limits_at_w(self._pack, cells)
        return PowerLimits(
            self._finish(0, discharge, out, out_cap_w, capacity_ratio, with_table),
            self._finish(1, charge, into, in_cap_w, capacity_ratio, with_table),
            method,
        )

    def _weakest(
        self,
        sign: int,
        mean: MeanCell,
        soc_uncertainty: float,
        imbalance: Imbalance,
        apart_v: float | None,
        signals: Screening,
        curves: Curves,
    ) -> WeakestCell:
        """The weakest cell for one direction.

        `apart_v` is its distance from the mean voltage, if the pack reports it.
        """
        soc, surface, current_a, offset_v, aged_ohm, ref_ohm, ocv_v = mean
        if apart_v is not None:
            extra_ohm = imbalance.volts_per_c(ref_ohm * self._cell.capacity_ah) / self._cell.capacity_ah
            apart_v -= extra_ohm * sign * current_a if sign * current_a > 0 else 0.0
            apart_v = apart_v if apart_v > 0 else 0.0
        elif self._pack.series > 1:
            extra_ohm, apart_v = PRIOR_FRACTION * ref_ohm, PRIOR_V
        else:
            extra_ohm = apart_v = 0.0
        # The SOC interval's least width comes from how SOC is defined, and says nothing about where the knee is.
        variance = soc_uncertainty * soc_uncertainty - self._least_uncertainty**2
        cautious_soc = soc - sign * SOC_MARGIN * math.sqrt(variance) if variance > 0 else soc
        cautious_soc = 0.0 if cautious_soc < 0 else 1.0 if cautious_soc > 1 else cautious_soc
        surface += cautious_soc - soc
        # The measured voltage holds whatever the SOC is, so the SOC's uncertainty only moves the knee closer.
        ocv_shift_v = ocv_v - curves.mean_ocv_v(surface) if signals.voltage_seen else 0.0
        offset_v += ocv_shift_v - sign * (apart_v + self._sensor_error_v)
        return WeakestCell(
            cautious_soc, surface, offset_v, aged_ohm + extra_ohm, signals.temperature_c, signals.hottest_c
        )

    def _finish(
        self, way: int, limits: list[Limit], cell: WeakestCell, cap_w: float, capacity_ratio: float, with_table: bool
    ) -> dict[int, PowerLimit]:
        """Turn one cell's limits into the pack's, and apply the lab's table and the HPPC cap."""
        scale = self._lab_scale if with_table else None
        ratios = scale.ratios(way, cell.surface_soc, cell.temperature_c) if scale else _UNSCALED
        found = []
        for (power_w, binding), ratio in zip(limits, ratios):
            # A measured power can raise a limit only where the model's voltage was the reason for it.
            power_w *= self._cells * (ratio if ratio < 1 or binding == "voltage" else 1.0)
            found.append(PowerLimit(power_w, binding) if power_w <= cap_w else PowerLimit(cap_w, "voltage"))
        if self._ceiling and with_table:
            ceilings_w = self._ceiling.powers_w(way, cell.soc, cell.temperature_c, capacity_ratio)
            found = [PowerLimit(min(w, self._cells * most_w), by) for (w, by), most_w in zip(found, ceilings_w)]
        if len(found) == 1:
            return {10: found[0]}
        usual, short, long = found  # what can be held for a time can be held for a shorter one
        return {2: max(usual, short, key=_WATTS), 10: usual, 30: min(long, usual, key=_WATTS)}


_WATTS = itemgetter(0)
_UNSCALED = [1.0] * len(HORIZONS_S)
