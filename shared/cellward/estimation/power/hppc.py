"""Power limits from the lab's pulse resistances (HPPC): the baseline, and the fallback."""

from collections.abc import Iterable

from cellward.cell.pack import Pack
from cellward.cell.tables import Point


def hppc_limits_w(pack: Pack, cell_socs: Iterable[float], temperature_c: float) -> tuple[float, float]:
    """The 10 s discharge and charge limits. The weakest of the series cells sets each."""
    return limits_at_w(pack, map(pack.cell.tables.at(temperature_c).at, cell_socs))


def limits_at_w(pack: Pack, cells: Iterable[Point]) -> tuple[float, float]:
    """The pack's 10 s discharge and charge limits, from the model's values for each of its cells.

    A pulse ends at the voltage limit, or short of it if the current limit comes first.
    """
    limits = pack.cell.limits
    discharge_w, charge_w = [], []
    for point in cells:
        out_a = min((point.ocv_v - limits.v_min) / point.hppc_discharge_ohm, limits.max_discharge_a)
        in_a = min((limits.v_max - point.ocv_v) / point.hppc_charge_ohm, limits.max_charge_a)
        discharge_w.append(out_a * (point.ocv_v - out_a * point.hppc_discharge_ohm))
        charge_w.append(in_a * (point.ocv_v + in_a * point.hppc_charge_ohm))
    count = pack.series * pack.parallel
    return count * max(0.0, min(discharge_w)), count * max(0.0, min(charge_w))
