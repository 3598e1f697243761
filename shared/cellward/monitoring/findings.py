"""Findings on a battery: what is wrong with it, and what to do. The fleet report and the console both use them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from statistics import median
from typing import NamedTuple

from cellward.cell.model import Limits
from cellward.messages import CellLimits, OddCell, Status

# A BMS lets a cell touch its limits: LFP's model ends at 3.6 V, and many a bus charges it to 3.65.
ABOVE_LOWEST_V, ABOVE_HIGHEST_V, BELOW_HOTTEST_K = 0.2, 0.1, 5.0
RUNAWAY_C = 80.0  # from this temperature a cell's anode begins to heat itself
WEEK_S = 7 * 86400.0
WORSE_BY_V, WORSE_BY, URGENT_V = 0.015, 1.5, 0.05  # a cell is worse if its difference grew by both of the first two
SPREAD_DAYS, GROWN_BY_V = 7, 0.025  # the spread's medians over the first and the last days are compared
# As fractions of the new capacity: the imbalance that is reported, and the widest interval whose estimate is believed.
UNBALANCED, MEASURED_WITHIN = 0.04, 0.12
INSPECT = "Have it looked at."


class Finding(NamedTuple):
    kind: str
    text: str
    action: str
    urgent: bool = False
    """Whether somebody should act today."""


def alert_bounds(limits: CellLimits | Limits) -> dict[str, float]:
    """The cell temperature and voltages beyond which an extreme raises an alert."""
    return {
        "cell_max_c": limits.temperature_max_c - BELOW_HOTTEST_K,
        "cell_min_v": limits.v_min + ABOVE_LOWEST_V,
        "cell_max_v": limits.v_max + ABOVE_HIGHEST_V,
    }


def of_extremes(
    extremes: Mapping[str, tuple[float, float]], limits: CellLimits, until: float, spoken: Callable[[float], str]
) -> Iterator[Finding]:
    """The findings on a cell that was too hot, too low or too high.

    Each extreme has its value and its time, which `spoken` puts into words. One that lies over a week before `until` is
    not urgent, unless it may be a thermal runaway.
    """
    for name, kind, sign, words in (
        ("cell_max_c", "temperature_high", 1, "Its cells were at {:.0f} °C"),
        ("cell_min_v", "cell_low", -1, "A cell was down to {:.2f} V"),
        ("cell_max_v", "cell_high", 1, "A cell was up to {:.2f} V"),
    ):
        value, at = extremes.get(name, (limit := alert_bounds(limits)[name], until))
        text = f"{words.format(value)} on {spoken(at)}."
        if kind == "temperature_high" and value >= RUNAWAY_C:
            action = "Stop using it. Do not charge it, keep it in the open away from others, and call the maker."
            yield Finding(kind, f"{text} That may be a thermal runaway.", action, urgent=True)
        elif sign * (value - limit) > 0:
            yield Finding(kind, text, INSPECT, urgent=until - at < WEEK_S)


def _mv(volts: float) -> str:
    return f"{1000 * abs(volts):.0f} mV"


def _is_worse(cell: OddCell) -> bool:
    earlier_v = abs(cell.earlier_v or 0.0)
    return cell.earlier_v is not None and abs(cell.difference_v) > max(earlier_v + WORSE_BY_V, WORSE_BY * earlier_v)


def is_sinking(cell: OddCell) -> bool:
    """Whether a cell rests far below the others and is getting worse, which may be an internal short circuit."""
    return cell.condition == "rest" and cell.difference_v < -URGENT_V and _is_worse(cell)


def _described(cell: OddCell) -> str:
    name = f"Cell {cell.number}" + f" of pack {cell.pack + 1}" * bool(cell.pack)
    if cell.condition == "load":
        text = f"{name} sags by {_mv(cell.difference_v)} more than the others at 1 C, so its resistance is high"
    else:
        text = f"{name} rests {_mv(cell.difference_v)} {'below' if cell.difference_v < 0 else 'above'} the others"
    text += f", and at most {_mv(cell.furthest_v)}." if abs(cell.furthest_v - cell.difference_v) > WORSE_BY_V else "."
    if cell.earlier_v is None:
        return f"{text} It is too early to say whether it is getting worse."
    if not _is_worse(cell):
        return f"{text} It has not got worse in {cell.days} days."
    was = f"it was {_mv(cell.earlier_v)}" if cell.earlier_v else "it was like the others"
    return f"{text} It is getting worse: {cell.days} days ago {was}."


def of_cells(status: Status, spreads_v: Sequence[tuple[int, float]]) -> Iterator[Finding]:
    """The finding on a weak cell, if there is one.

    `spreads_v` has each day's voltage difference between the highest and the lowest cell. It is used if the status
    names no odd cell.
    """
    if cells := status.odd_cells:
        urgent = any(map(is_sinking, cells))
        action = "Have it looked at today, before the next charge: a sinking cell may have an internal short circuit."
        yield Finding("weak_cell", " ".join(map(_described, cells)), action if urgent else INSPECT, urgent)
    elif (count := min(SPREAD_DAYS, len(spreads_v) // 3)) > 2:
        earlier_v, now_v = (median(volts for _, volts in days) for days in (spreads_v[:count], spreads_v[-count:]))
        if now_v > max(earlier_v + GROWN_BY_V, WORSE_BY * earlier_v):
            text = (
                f"Its lowest and its highest cell are {_mv(now_v)} apart, and {spreads_v[-1][0] - spreads_v[0][0]} "
                f"days ago it was {_mv(earlier_v)}. One cell may be failing."
            )
            yield Finding("weak_cell", text, "Have the workshop read out every cell's voltage.")


def of_capacity(status: Status, new_ah: float, threshold: float) -> Iterator[Finding]:
    """The findings on imbalance, and on a state of health below the warranty's `threshold`."""
    if (imbalance := (status.imbalance_ah or 0.0) / new_ah) > UNBALANCED:
        text = f"Its cells' charges lie {imbalance:.1%} of the capacity apart, and that much cannot be used."
        yield Finding("imbalance", text, "Balance it: charge it full, and leave it plugged in for a night or two.")
    health, low, high = (ah / new_ah for ah in (status.capacity_ah, status.capacity_low_ah, status.capacity_high_ah))
    if high < threshold or (high - low < MEASURED_WITHIN and health < threshold):
        text = f"Its health is {health:.0%} ({low:.0%} to {high:.0%}), and the warranty's threshold is {threshold:.0%}."
        yield Finding("health_low", text, "Make a claim." if status.capacity_measured else "Test its capacity.")
