"""The largest constant power that keeps every cell within its limits for 2, 10 and 30 s."""

import math
from bisect import bisect
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Literal, NamedTuple

import numpy as np

from cellward.cell.history import decays
from cellward.cell.model import CellModel
from cellward.cell.tables import OCV_ROW, R0_ROW, RC, TRANSFER_ROW, Curves, Point

HORIZONS_S = (10.0, 2.0, 30.0)  # the usual one first
DISCHARGE, CHARGE = 1, -1
HEAT_CAPACITY_J_PER_K_AH = 15.0  # the low end for lithium-ion cells, which is the cautious one
TEMPERATURE_RAMP_K = 5.0  # power fades over this band inside a temperature limit, so that it never jumps
END_C_RATE = 0.2  # an SOC limit of 0 or 1 never cuts the current below this
# Near empty, the RC pairs learn the extra resistance of a depleted electrode. A charge relieves the depletion, and
# meets as little as this fraction of it.
DEPLETED_BELOW_SOC, DEPLETED_FRACTION = 0.45, 0.4
TOLERANCE_V = 0.004  # the search for the largest current stops this close to the voltage limit
MAX_ITERATIONS = 12

Binding = Literal["voltage", "current", "soc", "temperature"]
Limit = tuple[float, Binding]


class WeakestCell(NamedTuple):
    """The weakest cell for one direction, with all margins applied."""

    soc: float
    surface_soc: float
    offset_v: float
    """How far the cell's voltage lies above the model's OCV less its polarisation."""
    extra_ohm: float
    """The resistance beyond the model's, for ageing, imbalance and uncertainty."""
    temperature_c: float
    hottest_c: float


class _Pulse:
    """What the model gives at the end of a pulse of one length, as a function of the surface SOC that is reached."""

    def __init__(self, cell: CellModel, curves: Curves, duration_s: float, capacity_ratio: float) -> None:
        self.duration_s = duration_s
        self.kept = decays(duration_s)
        reached = 1 - np.array(self.kept)
        self.soc_per_a = duration_s / 3600 / (capacity_ratio * cell.capacity_ah)
        self.lead_per_a = float(reached @ curves.surface_gains)
        self.lead_gains = [gain * kept for gain, kept in zip(curves.surface_gains, self.kept, strict=True)]
        columns = curves.columns
        self.knots = cell.soc
        values = np.array([columns[OCV_ROW], columns[R0_ROW] + reached @ columns[RC], columns[TRANSFER_ROW]])
        slopes = np.diff(values) / np.diff(curves.soc)
        # Each segment as straight lines. Past the ends, resistance holds and OCV runs on.
        lines = np.vstack([values[:, :-1] - slopes * curves.soc[:-1], slopes]).T.tolist()
        first, last = ([lines[end][0], *values[1:, end], lines[end][3], 0, 0] for end in (0, -1))
        self.segments: list[list[float]] = [list(map(float, first)), *lines, list(map(float, last))]


class Capability:
    """Computes one cell's power limits from the equivalent circuit."""

    def __init__(self, cell: CellModel) -> None:
        self._cell = cell
        self._pulses = lru_cache(maxsize=32)(partial(_Pulse, cell))

    def limits(
        self,
        curves: Curves,
        point: Point,
        weakest: tuple[WeakestCell, WeakestCell],
        pairs: Sequence[tuple[float, float, float]],
        lagged_a: Sequence[float],
        horizons_s: Sequence[float],
        capacity_ratio: float = 1.0,
    ) -> tuple[list[Limit], list[Limit]]:
        """One cell's discharge and charge limits for each horizon. `pairs` are the learned RC pairs."""
        out, into = weakest
        x1, x2, x3, x4, x5 = lagged_a
        slow3_v, slow4_v, slow5_v = point.r3_ohm * x3, point.r4_ohm * x4, point.r5_ohm * x5
        now_v = slow3_v + slow4_v + slow5_v + pairs[0][0] + (pairs[1][0] if len(pairs) > 1 else 0.0)
        discharge, charge = [], []
        relieved = 1.0 if into.soc > DEPLETED_BELOW_SOC else max(DEPLETED_FRACTION, into.soc / DEPLETED_BELOW_SOC)
        for horizon_s in horizons_s:
            pulse = self._pulses(curves, horizon_s, round(capacity_ratio, 2))
            kept, (g1, g2, g3, g4, g5) = pulse.kept, pulse.lead_gains
            left_v = slow3_v * kept[2] + slow4_v * kept[3] + slow5_v * kept[4]
            learned_ohm = -point.r1_ohm * (1 - kept[0]) - point.r2_ohm * (1 - kept[1])
            for volts, ohm, tau_s in pairs:
                remaining = math.exp(-horizon_s / tau_s)
                left_v += volts * remaining
                learned_ohm += ohm * (1 - remaining)
            lead = g1 * x1 + g2 * x2 + g3 * x3 + g4 * x4 + g5 * x5
            discharge.append(self._limit(pulse, point, DISCHARGE, out, lead, left_v, now_v, learned_ohm))
            charge.append(self._limit(pulse, point, CHARGE, into, lead, left_v, now_v, learned_ohm * relieved))
        return discharge, charge

    def _limit(
        self,
        pulse: _Pulse,
        point: Point,
        sign: int,
        cell: WeakestCell,
        lead: float,
        left_v: float,
        now_v: float,
        ohm: float,
    ) -> Limit:
        """The power limit for one direction and pulse length.

        `now_v` is the present polarisation, and `left_v` what remains of it at the pulse's end. `lead` is what then
        remains of the surface SOC's distance from the mean. `ohm` is the learned pairs' resistance beyond the table's.
        """
        model, limits = self._cell, self._cell.limits
        soc, _, offset_v, extra_ohm, coldest_c, hottest_c = cell
        binding: Binding = "current"
        if sign > 0:
            amps, limit_v, room = limits.max_discharge_a, limits.v_min, soc - limits.soc_min
            warm_k = coldest_c - limits.temperature_min_c
        else:
            amps, limit_v, room = limits.max_charge_a, limits.v_max, limits.soc_max - soc
            warm_k = coldest_c - limits.charge_temperature_min_c
        cool_k = limits.temperature_max_c - hottest_c
        if warm_k < TEMPERATURE_RAMP_K or cool_k < 3 * TEMPERATURE_RAMP_K:
            heat_j = max(0.0, cool_k) * HEAT_CAPACITY_J_PER_K_AH * model.capacity_ah
            heating_a = math.sqrt(heat_j / pulse.duration_s / (point.hppc_discharge_ohm + max(0.0, extra_ohm)))
            allowed_a = min(heating_a, amps * min(warm_k, cool_k) / TEMPERATURE_RAMP_K)
            if allowed_a < amps:
                amps, binding = allowed_a, "temperature"
        # Full and empty are defined by voltage, so an SOC error must not stop a cell short of them.
        if room < amps * pulse.soc_per_a:
            at_true_end = limits.soc_min == 0 if sign > 0 else limits.soc_max == 1
            if (room_a := max(room / pulse.soc_per_a, END_C_RATE * model.capacity_ah * at_true_end)) < amps:
                amps, binding = room_a, "soc"
        if amps <= 0:
            return 0.0, binding

        lead_fraction = model.lead_fraction(soc)
        free_soc, soc_per_a = soc - lead_fraction * lead, pulse.soc_per_a + lead_fraction * pulse.lead_per_a
        base_v, more_ohm = offset_v - left_v - limit_v, ohm + extra_ohm
        knots, segments, per_transfer_a = pulse.knots, pulse.segments, 1 / model.transfer_a

        def headroom_v(size_a: float) -> float:
            current_a = sign * size_a
            end = free_soc - soc_per_a * current_a
            ocv, ohms, transfer, ocv_slope, ohms_slope, transfer_slope = segments[bisect(knots, end)]
            drop_v = (ohms + ohms_slope * end + more_ohm) * current_a
            drop_v += (transfer + transfer_slope * end) * math.asinh(current_a * per_transfer_a)
            return sign * (ocv + ocv_slope * end + base_v - drop_v)

        spare_v = headroom_v(amps)
        if spare_v < 0:
            amps, spare_v, binding = _largest_a(headroom_v, amps, spare_v), 0.0, "voltage"
        power_w = amps * (limit_v + sign * spare_v)
        if sign < 0:  # at constant power a charge draws most at its start, where the voltage is lowest
            most_a = limits.max_charge_a
            start_v = point.ocv_v + offset_v - now_v + point.r0_ohm * most_a
            start_v += point.transfer_v * math.asinh(most_a * per_transfer_a) + extra_ohm * most_a
            if most_a * start_v < power_w:
                return most_a * max(0.0, start_v), "current"
        return power_w, binding


def _largest_a(headroom_v: Callable[[float], float], high_a: float, high_v: float) -> float:
    """The current at which the voltage headroom runs out, by regula falsi with the Illinois rule."""
    low_a, low_v = 0.0, headroom_v(0.0)
    if low_v <= 0:
        return 0.0
    side = 0
    for _ in range(MAX_ITERATIONS):
        slope = (low_v - high_v) / (high_a - low_a)
        amps = low_a + low_v / slope
        spare_v = headroom_v(amps)
        if -TOLERANCE_V < spare_v < TOLERANCE_V:
            return max(low_a, amps + spare_v / slope)
        if spare_v > 0:
            low_a, low_v, high_v, side = amps, spare_v, high_v / 2 if side > 0 else high_v, 1
        else:
            high_a, high_v, low_v, side = amps, spare_v, low_v / 2 if side < 0 else low_v, -1
    return low_a
