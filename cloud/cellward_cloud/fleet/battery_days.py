"""Accumulating a battery's daily figures, and its recent extremes, from statuses as they arrive.

The running record, `Report.today`, has the columns of `BatteryDay` and three more keys. `spreads` is the count and the
sum of the cell voltage spreads, `recent` has the value and the time of each extreme of about the last 24 hours, and
`best_low_ah` is the day's highest lower bound of the capacity.
"""

from collections.abc import Iterator

from cellward.messages import Status
from cellward.monitoring.cells import PLAUSIBLE_V
from cellward.monitoring.usage import SPREAD_WITHIN_SOC, is_worse
from cellward.units import DAY_S
from cellward_cloud.storage.schema import BatteryDay, Json

PLAUSIBLE_C = (-60.0, 150.0)  # values outside are codes for "not available"
LARGEST = 1e9  # figures are capped at this, so that an absurd one cannot overflow later sums
# The figures of which a day keeps the last value.
_LATEST = ("capacity_ah", "capacity_low_ah", "capacity_high_ah", "resistance_share", "imbalance_ah")


def readings(status: Status) -> Iterator[tuple[str, float]]:
    """Yield the status's plausible cell voltages and temperatures, each named for the extreme that it may set."""
    if status.extremes is None:
        found = {"cell_min_v": status.cell_min_v, "cell_max_v": status.cell_max_v}
        found |= {"cell_min_c": status.cell_c, "cell_max_c": status.cell_c}
    else:  # these have lasted some seconds, so they are preferred to a single reading
        found = {"cell_min_c": status.cell_c} | vars(status.extremes)
    for name, value in found.items():
        low, high = PLAUSIBLE_V if name.endswith("_v") else PLAUSIBLE_C
        if value is not None and low < value < high:
            yield name, value


def add_status(today: Json | None, status: Status) -> tuple[Json, Json | None]:
    """Add a status to the running record. Returns the record, and the finished day's if the status begins a new day."""
    day, ended = int(status.at // DAY_S), None
    if today is None or day not in (today["day"] - 1, today["day"]):  # a clock may step back over midnight
        ended, today = today, {"day": day, "spreads": [0, 0.0], "recent": today["recent"] if today else {}}
    for name in _LATEST:
        today[name] = None if (value := getattr(status, name)) is None else min(value, LARGEST)
    today["best_low_ah"] = max(today.get("best_low_ah", 0.0), today["capacity_low_ah"])
    if status.activity in ("asleep", "silent") and not status.extremes and today["recent"]:
        return today, ended  # the status only repeats old readings
    for name, value in readings(status):
        today[name] = value if is_worse(name, value, today.get(name)) else today[name]
        worst, at = today["recent"].get(name, (None, 0))
        if is_worse(name, value, worst) or abs(status.at - at) > DAY_S:
            today["recent"][name] = value, status.at
    low_v, high_v = status.cell_min_v, status.cell_max_v
    in_service = status.activity == "in_use" and SPREAD_WITHIN_SOC[0] < status.soc < SPREAD_WITHIN_SOC[1]
    if in_service and low_v and high_v and PLAUSIBLE_V[0] < low_v <= high_v < PLAUSIBLE_V[1]:
        today["spreads"] = today["spreads"][0] + 1, round(today["spreads"][1] + high_v - low_v, 4)
    return today, ended


def add_late_status(today: Json, status: Status) -> None:
    """Add a status that arrived out of order to the running record. It can only worsen the extremes."""
    for name, value in readings(status):
        if status.at // DAY_S == today["day"] and is_worse(name, value, today.get(name)):
            today[name] = value
        worst, at = today["recent"].get(name, (None, 0))
        if at - status.at < DAY_S and is_worse(name, value, worst):
            today["recent"][name] = value, status.at


def as_row(vehicle: str, day: Json) -> BatteryDay:
    count, total_v = day["spreads"]
    kept = {name: value for name, value in day.items() if name in BatteryDay.__table__.columns}
    return BatteryDay(vehicle=vehicle, spread_v=total_v / count if count else None, **kept)


def merge_extremes(recent: Json, other: Json) -> Json:
    """Combine two records of recent extremes, keeping the worse of each."""
    return recent | {name: one for name, one in other.items() if is_worse(name, one[0], recent.get(name, [None])[0])}


def recent(today: Json | None, name: str, now: float, within_s: float = DAY_S) -> tuple[float, float] | None:
    """The value and the time of a recent extreme, or None if there is none within `within_s` before `now`."""
    value, at = (today or {"recent": {}})["recent"].get(name, (None, 0))
    return (value, at) if value is not None and now - at <= within_s else None
