"""Checks of an SOP table. A wrong unit or a contradiction is an error, and anything else is a note for the engineer."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path

from cellward.cell.model import Limits
from cellward.cell.sop_files.entry import Entry
from cellward.errors import CellwardError

SLIPPED = 5.0  # a power this many times both neighbours has a wrong unit; a lost decimal mark makes ten
OUTLYING = 1.25  # a power outside its neighbours by this factor gets a note
UNIT_GAP = 30.0  # a larger ratio between two powers that are next in size means mixed units
WIDE_SOC_GAP, WIDE_TEMPERATURE_GAP_K = 0.25, 30.0
ABOVE_RATING, BELOW_RATING = 1.05, 0.005  # the largest power's bounds, over the cell's voltage × current limits
RISING = 1.2  # an SOC axis is reversed if the discharge power at its lowest is this many times that at its highest
SHOWN = 5  # the most notes of one kind


def without_repeats(path: Path, entries: Sequence[Entry], notes: list[str]) -> list[Entry]:
    first: dict[object, Entry] = {}
    for entry in entries:
        earlier = first.setdefault(entry[1:-1], entry)
        if earlier.power_w != entry.power_w:
            raise CellwardError(
                f"{path}, {entry.place}: the same SOC, temperature and duration as {earlier.place}, with another "
                "power. Remove one, or tell them apart by a soh or capacity_ah column."
            )
    if repeats := len(entries) - len(first):
        notes.append(f"{repeats} powers are given twice, and count once.")
    return list(first.values())


def _lines(entries: Sequence[Entry]) -> list[list[Entry]]:
    """Group the entries into lines that differ only in SOC, each in rising order."""
    lines = defaultdict(list)
    for entry in sorted(entries, key=lambda entry: entry.soc):
        lines[entry.way, entry.temperature_c, entry.duration_s, entry.age].append(entry)
    return list(lines.values())


def _between_neighbours(entries: Sequence[Entry]) -> Iterator[tuple[Entry, float, float]]:
    """Each entry that has a neighbour in SOC on both sides, with the lesser and the greater of their powers."""
    for line in _lines(entries):
        for before, entry, after in zip(line, line[1:], line[2:], strict=False):
            least_w, most_w = sorted((before.power_w, after.power_w))
            yield entry, least_w, most_w


def _slipped(path: Path, entry: Entry, usual_w: float, what: str) -> CellwardError:
    ratio = entry.power_w / usual_w
    size = f"{ratio:,.0f} times" if ratio > 1 else f"1/{1 / ratio:,.0f} of"
    return CellwardError(f"{path}, {entry.place}: {entry.power_w:g} W is {size} {what}. Check its unit.")


def refuse_slipped_units(path: Path, entries: Sequence[Entry]) -> None:
    for entry, least_w, most_w in _between_neighbours(entries):
        if entry.power_w > SLIPPED * most_w > 0 or 0 < entry.power_w < least_w / SLIPPED:
            raise _slipped(path, entry, most_w if entry.power_w > most_w else least_w, "its neighbours in SOC")
    ranked = sorted((entry for entry in entries if entry.power_w), key=lambda entry: entry.power_w)
    for count, (lower, upper) in enumerate(pairwise(ranked), 1):
        alone = count == len(ranked) - 1 > 2
        if upper.power_w > (SLIPPED if alone else UNIT_GAP) * lower.power_w:
            if 2 * count >= len(ranked):
                raise _slipped(path, upper, lower.power_w, "the rest of the table")
            # Power does fall to almost nothing at an end of the SOC range, but not over a whole line.
            if any(len(line) > 2 and 0 < max(e.power_w for e in line) <= lower.power_w for line in _lines(entries)):
                raise _slipped(path, lower, upper.power_w, "the rest of the table")


def refuse_upside_down(path: Path, entries: Sequence[Entry]) -> None:
    lines = [line for line in _lines(entries) if line[0].way == "discharge" and len(line) > 2]
    if lines and all(line[0].power_w > RISING * line[-1].power_w for line in lines):
        raise CellwardError(
            f"{path}, {lines[0][0].place}: the discharge power rises towards empty, which no cell's does. "
            'If the axis is the depth of discharge, title it "DOD". If it is the charge power, say so in the title.'
        )


def _outliers(entries: Sequence[Entry]) -> Iterator[str]:
    for entry, least_w, most_w in _between_neighbours(entries):
        if not least_w / OUTLYING <= entry.power_w <= most_w * OUTLYING:
            yield f"At {entry.place}, {entry.power_w:g} W stands out between {least_w:g} and {most_w:g} W."


def _gaps(entries: Sequence[Entry]) -> Iterator[str]:
    families = defaultdict(list)
    for line in _lines(entries):
        families[line[0].way, line[0].duration_s, line[0].age].append(line)
    for (way, duration_s, _), lines in families.items():
        socs = sorted({entry.soc for line in lines for entry in line})
        for line in lines:
            if lacking := sorted(set(socs) - {entry.soc for entry in line}):
                listed = ", ".join(f"{100 * soc:g}" for soc in lacking[:10])
                yield f"The {duration_s:g} s {way} at {line[0].temperature_c:g} °C lacks SOC {listed} %."
        for low, high in pairwise(socs):
            if high - low > WIDE_SOC_GAP + 1e-9:
                yield f"The {duration_s:g} s {way} has nothing between SOC {100 * low:g} and {100 * high:g} %."
        for cold, warm in pairwise(sorted(line[0].temperature_c for line in lines)):
            if warm - cold > WIDE_TEMPERATURE_GAP_K:
                yield f"The {duration_s:g} s {way} has nothing between {cold:g} and {warm:g} °C."


def findings(entries: Sequence[Entry]) -> list[str]:
    """Notes on outliers and on gaps in the table's coverage."""
    notes = []
    for kind, found in (("outliers", list(_outliers(entries))), ("gaps", list(dict.fromkeys(_gaps(entries))))):
        notes += found[:SHOWN] + [f"There are {len(found) - SHOWN} more {kind}."] * (len(found) > SHOWN)
    return notes


def refuse_other_size(path: Path, entries: Sequence[Entry], limits: Limits) -> None:
    """Refuse a table whose powers do not fit the cell's limits, such as a pack's table or one in kW."""
    largest = max(entries, key=lambda entry: entry.power_w)
    rated_w = limits.v_max * max(limits.max_discharge_a, limits.max_charge_a)
    said = f"{path}, {largest.place}: the largest power is {largest.power_w:g} W a cell, for a cell of {rated_w:.0f} W."
    if largest.power_w > ABOVE_RATING * rated_w:
        raise CellwardError(
            f"{said} Check its unit, and the cell's current limits. "
            "For a pack's table, give its number of cells (--sop-cells)."
        )
    if largest.power_w < BELOW_RATING * rated_w:
        raise CellwardError(f"{said} If the table is in kW, say so in its header.")
