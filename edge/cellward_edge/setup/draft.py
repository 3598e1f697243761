"""Drafts a first profile from a DBC and a recording.

It alone guesses which signal is which quantity, by the signals' names, units and recorded values. It takes the
current's sign and the number of cells in series from `cellward.estimation.signals.consistency`.
"""

import json
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from os.path import commonprefix
from typing import NamedTuple

import numpy as np

from cellward.cell.model import Chemistry, load_cell
from cellward.cell.tables import Array
from cellward.errors import CellwardError
from cellward.estimation.signals.consistency import SeriesRange, discharge_is_positive
from cellward_edge.bus import j1939
from cellward_edge.bus.senders import listed
from cellward_edge.setup.survey import Trace

# Patterns for the words of a name. The first mark a signal as the battery's, and OTHER_WORDS as something else.
BATTERY = "bat+(ery)?|akku|pack|hv(ess|es|bat+|sto)?|bms|bmu|ress|ess|lb|[iuv]bat+|string"
OTHER_WORDS = (
    "lim(it)?|target|req(uest|uested)?|set(point)?|cmd|allow(ed)?|avail(able)?|obc|charger|evse|motor|inv(erter)?|dcdc|"
    "lv|aux|phase|ac|coolant|inlet|outlet|heater|id|index|num(ber)?|flag|status|fault|error|power|range|qc|dash|pin|link|[cd]cl"
)
LOW, HIGH = "min(imum)?|low(est)?|l", "max(imum)?|high(est)?|h"
SERIES_SLACK = 0.4  # in cells: the pack's sensor is good to about a volt

AskSeries = Callable[[int], int | None]  # asks the user for the cells in series, given our guess


class Rule(NamedTuple):
    """How to recognise one quantity's signal. All strings are regular expressions.

    The name has one of `words` or the unit is `unit`, and the median value times one of `scales` lies from `low` to
    `high`. The name must have a word of `also`, and none of `never`.
    """

    words: str
    unit: str
    low: float
    high: float
    scales: tuple[float, ...] = (1.0,)
    also: str = ""
    never: str = ""


VOLTS, HEAT = "volt(age|s)?|v|u|[uv]bat+|potential", "temp(erature)?|t"
_CELL = Rule(VOLTS, "m?v", 1.5, 4.6, (1.0, 0.001))
RULES = {
    "current_a": Rule("cur(r|rent)?|amps?|i|ibat+", "a|amps?", -3000, 3000, never=f"{LOW}|{HIGH}|cell"),
    "voltage_v": Rule(VOLTS, "v|volts?", 40, 1200, never=f"{LOW}|{HIGH}|cell"),
    "bms_soc": Rule(
        "soc|soc(disp|high\\w*)|stateofcharge", "", 0.01, 1.0, (0.01, 0.001), never="min(imum)?|max(imum)?"
    ),
    "cell_min_v": _CELL._replace(also=LOW),
    "cell_max_v": _CELL._replace(also=HIGH),
    "temperature_c": Rule(HEAT, "(°|º|deg)? ?c", -40, 70, also=f"{BATTERY}|cell"),
    "speed_kmh": Rule("speed", "km/?h|kph", 0, 200, also="veh(icle)?|wheel|car"),
}
# For each rule's unit, the other units that a DBC may state, with the factor and the offset that convert them.
OTHER_UNITS = {
    RULES["current_a"].unit: {"ma": (0.001, 0.0), "ka": (1000.0, 0.0)},
    RULES["voltage_v"].unit: {"mv": (0.001, 0.0), "kv": (1000.0, 0.0)},
    RULES["temperature_c"].unit: {"f": (0.55556, -17.778), "k": (1.0, -273.15)},
    RULES["speed_kmh"].unit: {"mph": (1.609344, 0.0), "m/s": (3.6, 0.0)},
}
ANY_CELL = _CELL._replace(never=f"{LOW}|{HIGH}|avg|average|mean")
CELLS_ADD_UP_WITHIN = 0.01


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name.replace("StateOfCharge", "Soc"))
    return re.findall("[a-z]+", spaced.lower())


def _has(words: list[str], pattern: str) -> bool:
    return bool(pattern) and any(re.fullmatch(pattern, word) for word in words)


@dataclass
class Candidate:
    """A recorded signal, judged as the source of one rule's quantity."""

    trace: Trace
    rule: Rule

    @cached_property
    def invalid(self) -> list[float]:
        """The values to treat as "not available". The top of the range usually is one, even if it was not recorded."""
        signal, seen = self.trace.signal, set(np.round(self.trace.values, 6).tolist())
        top = (1 << signal.length - signal.is_signed) - 1
        codes = [round(raw * signal.scale + signal.offset, 6) for raw in (top, top - 1, top - 2)]
        if self.trace.source is not None or signal.is_float or signal.length < 8:
            return []
        return sorted(code for code in codes if code in seen or code == codes[0])

    @cached_property
    def good(self) -> tuple[Array, Array]:
        """The times and the values of the valid readings."""
        signal, values = self.trace.signal, np.array(self.trace.values)
        kept = ~np.isin(values.round(6), self.invalid) & np.isfinite(values)
        if self.trace.source is not None and not signal.is_signed:
            kept &= values <= j1939.largest_value(signal.length) * signal.scale + signal.offset
        return np.array(self.trace.times_s)[kept], values[kept]

    @cached_property
    def stated(self) -> tuple[float, float] | None:
        """The factor and the offset, if the DBC states another unit than ours."""
        return OTHER_UNITS.get(self.rule.unit, {}).get(re.sub(r"°|º|deg|\s", "", self.trace.unit.lower()))

    @property
    def offset(self) -> float:
        return self.stated[1] if self.stated else 0.0

    @cached_property
    def scale(self) -> float | None:
        """The factor that brings the values into the rule's range, or None if none does."""
        typical = float(np.median(self.good[1])) if len(self.good[1]) else np.nan
        scales = self.stated[:1] if self.stated else self.rule.scales
        return next((one for one in scales if self.rule.low <= typical * one + self.offset <= self.rule.high), None)

    @cached_property
    def score(self) -> float:
        """How well the signal fits the rule. It is considered only above 1."""
        trace, rule = self.trace, self.rule
        own, around = _words(trace.signal.name), _words(trace.message)
        named = _has(own, rule.words)
        in_unit = bool(self.stated or (rule.unit and re.fullmatch(rule.unit, trace.unit.strip().lower())))
        if not (named or in_unit) or _has(own, rule.never) or trace.signal.length < 7 or self.scale is None:
            return 0.0
        if rule.also and not _has(own + around * ("cell" in rule.also), rule.also):
            return 0.0
        score = 2 * named + 2 * in_unit + 2 * _has(own, BATTERY) + 1.5 * _has(around, BATTERY)
        score -= 4 * _has(own, OTHER_WORDS) + 3 * trace.short + _has(around, "obc|charger|evse|inv(erter)?|motor|dcdc")
        # Of two that are named alike, the one that moves, and the finer one, is the measurement.
        return float(score + 0.5 * (np.ptp(self.good[1]) > 0) + trace.signal.length / 100 + 0.8 * _has(own, LOW))

    def at(self, times_s: Array) -> Array:
        """The values at these times, in our unit."""
        return np.interp(times_s, *self.good) * (self.scale or 1) + self.offset


def find_sign(best: dict[str, Candidate]) -> bool | None:
    """Whether the recorded current is positive in a discharge, or None if the recording does not show it."""
    times_s = best["current_a"].good[0]
    soc = best["bms_soc"].at(times_s) if "bms_soc" in best else None
    return discharge_is_positive(best["current_a"].at(times_s), best["voltage_v"].at(times_s), soc)


def _nearest(found: list[Trace], name: str) -> str:
    """A hint for a quantity that was not found, which names a signal with a fitting name but implausible values."""
    any_value = RULES[name]._replace(low=-np.inf, high=np.inf)
    if (best := max((Candidate(trace, any_value) for trace in found), key=lambda c: c.score)).score <= 1:
        return "Write the profile by hand."
    reads = f"{np.median(best.good[1]):.4g} {best.trace.unit}".strip()
    return f"{best.trace.name} reads about {reads}. If the contactors were open, record while the vehicle drives."


def choose(found: list[Trace]) -> dict[str, list[Candidate]]:
    """For each quantity the likeliest signals, best first, all on the channel that has the best of them."""
    ranked = {
        name: sorted((c for trace in found if (c := Candidate(trace, rule)).score > 1), key=lambda c: -c.score)
        for name, rule in RULES.items()
    }
    for name in ("current_a", "voltage_v"):
        if not ranked[name]:
            raise CellwardError(f"No signal in the recording looks like the pack's {name}. {_nearest(found, name)}")

    beside = ranked["voltage_v"][0].trace.message  # a pack's current and voltage usually travel together
    ranked["current_a"].sort(key=lambda c: -c.score - 3 * (c.trace.message == beside))

    def fit(channel: object) -> float:
        return sum(next((c.score for c in some if c.trace.channel == channel), 0) for some in ranked.values())

    channel = max((candidate.trace.channel for candidate in ranked["current_a"]), key=fit)
    return {
        name: own or some
        for name, some in ranked.items()
        if (own := [c for c in some if c.trace.channel == channel]) or name == "voltage_v"
    }


def _pattern(names: list[str]) -> str:
    if len(set(names)) == 1:
        return names[0]
    start = commonprefix(names)  # noqa: RUF071  (of characters, not of paths)
    end = commonprefix([name[len(start) :][::-1] for name in names])[::-1]  # noqa: RUF071
    return f"{start}*{end}"


def every_cell(found: list[Trace], pack: Candidate) -> tuple[str, list[Candidate]] | None:
    """A pattern that matches just the cell voltages, with those signals, if they add up to the pack's voltage."""
    near = [trace for trace in found if trace.channel == pack.trace.channel]
    cells = [candidate for trace in near if (candidate := Candidate(trace, ANY_CELL)).score > 1]
    total_v = sum(float(np.median(cell.good[1])) * (cell.scale or 1) for cell in cells)
    if abs(total_v / np.median(pack.at(pack.good[0])) - 1) > CELLS_ADD_UP_WITHIN:
        return None
    name = f"{_pattern([c.trace.message for c in cells])}.{_pattern([c.trace.signal.name for c in cells])}"
    return (name, cells) if sum(fnmatchcase(trace.name, name) for trace in near) == len(cells) else None


def _mapping(name: str, best: Candidate, more: dict[str, object], source: int | None) -> str:
    keys: dict[str, object] = {"signal": best.trace.name} | more
    keys |= {"scale": best.scale} if best.scale != 1 else {}
    keys |= {"offset": best.offset} if best.offset else {}
    keys |= {"invalid": best.invalid} if best.invalid else {}
    keys |= {"source": best.trace.source} if best.trace.source not in (None, source) else {}
    return f"{name} = {{ {', '.join(f'{key} = {json.dumps(value)}' for key, value in keys.items())} }}"


def find_series(best: dict[str, Candidate], chemistry: Chemistry, ask: AskSeries, to_check: list[str]) -> int:
    """Find the cells in series from the pack's and the cells' voltages. Without cell voltages, ask the user."""
    times_s = best["current_a"].good[0]
    pack_v = best["voltage_v"].at(times_s)
    if "cell_min_v" in best and "cell_max_v" in best:
        allowed = SeriesRange.of(pack_v, best["cell_min_v"].at(times_s), best["cell_max_v"].at(times_s), np.median)
        least, most = allowed
        if math.floor(most + SERIES_SLACK) > math.ceil(least - SERIES_SLACK):
            to_check.append(f"The cells' voltages allow {least:.0f} to {most:.0f} in series. Check the data sheet.")
        return allowed.likeliest
    if chemistry == "other":
        raise CellwardError("The recording has no cell voltages to tell the cells in series by. Give --series.")
    soc = float(np.median(best["bms_soc"].at(times_s))) if "bms_soc" in best else 0.5
    guess = round(float(np.median(pack_v)) / load_cell(chemistry).tables.at(25).mean_ocv_v(soc))
    if (answer := ask(guess)) is None:
        to_check.append(
            f"`series = {guess}` is a guess, since the recording has no cell voltages, and one cell too many shifts "
            "the SOC. Take it from the data sheet."
        )
    return answer or guess


def pack_table(chemistry: Chemistry, series: int, capacity_ah: float) -> list[str]:
    lines = ["", "[pack]", f'chemistry = "{chemistry}"', f"series = {series}", f"capacity_ah = {capacity_ah:g}"]
    if chemistry == "other":
        lines.append("# Needed: limits = { v_min = , v_max = , max_discharge_a = , max_charge_a = }")
    return lines


def draft(
    found: list[Trace], channels: int, dbc: str, chemistry: Chemistry, capacity_ah: float, series: int | AskSeries
) -> tuple[str, list[str]]:
    """The profile's text, and what the integrator must check in it."""
    chosen, to_check = choose(found), []
    if ("cell_min_v" in chosen) != ("cell_max_v" in chosen):
        chosen = {name: some for name, some in chosen.items() if not name.startswith("cell_")}
    best = {name: some[0] for name, some in chosen.items()}
    current = best["current_a"]
    if (positive := find_sign(best)) is None:
        to_check.append(
            "The recording does not show the current's sign. Record a drive or a charge, or check `positive`."
        )
    cells = None if "cell_min_v" in best else every_cell(found, best["voltage_v"])
    if callable(series):
        series = len(cells[1]) if cells else find_series(best, chemistry, series, to_check)
    wanted = ["bms_soc", "temperature_c"] + ["cell_min_v"] * (not cells)
    to_check += [f"No signal looks like {name}." for name in wanted if name not in best]
    source = next((one.trace.source for one in best.values() if one.trace.source is not None), None)
    senders = {c.trace.source for c in chosen["current_a"] if c.trace.name == current.trace.name}
    if len(others := sorted(sender for sender in senders if sender is not None)) > 1:
        to_check.append(
            f"{listed(others)} each send {current.trace.name}, and only one is drafted. For packs in parallel, "
            f"write `battery = [{listed(others)}]` under [j1939], and `count = {len(others)}` under [pack]."
        )
    lines = [f"dbc = {json.dumps(dbc, ensure_ascii=False)}"]
    lines += [f"log_channel = {json.dumps(current.trace.channel)}"] * (channels > 1)
    lines += ["", "[j1939]", f"source = 0x{source or 0:02X}"] * (source is not None)
    lines += [*pack_table(chemistry, series, capacity_ah), "", "[signals]"]
    for name, (first, *rest) in chosen.items():
        values = first.at(first.good[0])
        rivals = ", ".join(list(dict.fromkeys(c.trace.name for c in rest if c.trace.name != first.trace.name))[:3])
        lines.append(
            f"# From {values.min():.4g} to {values.max():.4g} in the recording." + f" Or else: {rivals}" * bool(rivals)
        )
        sign: dict[str, object] = {"positive": "charge" if positive is False else "discharge"}
        lines.append(_mapping(name, first, sign if name == "current_a" else {}, source))
    if cells:
        lines.append(f"# {len(cells[1])} cells, whose voltages add up to the pack's.")
        lines.append(_mapping("cell_v", cells[1][0], {"signal": cells[0]}, source))
    return "\n".join([*(f"# Check: {note}" for note in to_check), *lines, ""]), to_check
