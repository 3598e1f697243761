"""Choosing the next power to command at one breakpoint, from its pulses so far."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

from cellward_lab.sop.pulse import Pulse, limiting_power_w, nearest_limit
from cellward_lab.sop.setup import LEAST_POWER, Setup

DISTINCT_V, DISTINCT_FRACTION = 0.003, 0.003  # two pulses that end closer than this give no slope, only noise
MOST_CHANGE = 2.5  # the largest factor by which extrapolation may change a resistance
BRACKET_PULSES = 3  # older ones had another history, since the pulses before them have changed
CUT_GROWTH = 0.12  # resistance grows about as this power of a pulse's length
AT_THE_FLOOR = 1.05  # a pulse below this multiple of the smallest command counts as that command


def least_w(setup: Setup, pulse: Pulse) -> float:
    return LEAST_POWER * setup.rated_w(pulse.way)


def settled(setup: Setup, pulse: Pulse) -> bool:
    """Whether a pulse ended within tolerance of its limit, or passed it even at the smallest command."""
    excess = nearest_limit(setup, pulse).excess
    return (abs(excess) <= 1 and not pulse.cut) or (excess > 0 and pulse.power_w < AT_THE_FLOOR * least_w(setup, pulse))


def _extrapolated_ohm(
    pulses: Sequence[Pulse], ohm: Callable[[Pulse], float], y: Callable[[Pulse], float], limit: float, distinct: float
) -> float:
    """The resistance where `y` meets its `limit`, along the line through the last two distinct pulses."""
    last = pulses[-1]
    earlier = next((p for p in reversed(pulses[:-1]) if not p.cut and abs(y(p) - y(last)) > distinct), None)
    if earlier is None or last.cut:
        return ohm(last)
    at_limit = ohm(last) + (ohm(last) - ohm(earlier)) / (y(last) - y(earlier)) * (limit - y(last))
    return min(max(at_limit, ohm(last) / MOST_CHANGE), ohm(last) * MOST_CHANGE)


def _by_resistance_w(setup: Setup, pulses: Sequence[Pulse]) -> float:
    last = pulses[-1]
    used, limit_a = pulses if setup.update == "extrapolate" else [last], setup.limit_a(last.way)
    end_ohm = _extrapolated_ohm(used, lambda p: p.end_ohm, lambda p: p.end_v, setup.limit_v(last.way), DISTINCT_V)
    peak_ohm = _extrapolated_ohm(used, lambda p: p.peak_ohm, lambda p: p.peak_a, limit_a, DISTINCT_FRACTION * limit_a)
    unfinished = (setup.duration_s / last.lasted_s) ** CUT_GROWTH if last.cut else 1.0
    return limiting_power_w(setup, last, end_ohm * unfinished, peak_ohm)


def _is_past(setup: Setup, pulse: Pulse) -> bool:
    """Whether the pulse passed a limit."""
    return pulse.cut or nearest_limit(setup, pulse).excess > 0


def bracket_w(setup: Setup, pulses: Sequence[Pulse]) -> tuple[float, float]:
    """The highest recent power that stayed within the limits, and the lowest that did not.

    The state of power lies between them. An earlier pulse that contradicts the latest is ignored.
    """
    last, recent = pulses[-1], pulses[-BRACKET_PULSES:]
    held = [p.power_w for p in recent if not _is_past(setup, p) and (p is last or p.power_w < last.power_w)]
    failed = [p.power_w for p in recent if _is_past(setup, p) and (p is last or p.power_w > last.power_w)]
    if _is_past(setup, last):
        return max(held, default=0.0), last.power_w
    return last.power_w, min(failed, default=math.inf)


def _by_fixed_step_w(setup: Setup, pulses: Sequence[Pulse]) -> float:
    """The next power by the traditional fixed step, which is halved at each reversal so that the search ends."""
    last, pasts = pulses[-1], [_is_past(setup, pulse) for pulse in pulses]
    step_w = setup.fixed_step * setup.rated_w(last.way) / 2 ** sum(a != b for a, b in pairwise(pasts))
    return float(last.power_w + (0 if settled(setup, last) else -step_w if pasts[-1] else step_w))


def next_command_w(setup: Setup, pulses: Sequence[Pulse]) -> float:
    """The next power to try. If the one from the resistance is outside the bracket, the bracket is bisected."""
    if setup.update == "fixed":
        return _by_fixed_step_w(setup, pulses)
    power_w, (low_w, high_w) = _by_resistance_w(setup, pulses), bracket_w(setup, pulses)
    if low_w < power_w < high_w or settled(setup, pulses[-1]):
        return power_w
    return (low_w + high_w) / 2 if math.isfinite(high_w) else low_w * (1 + setup.fixed_step)


def published_w(setup: Setup, pulses: Sequence[Pulse]) -> float | None:
    """The power for the SOP table, or None if none is known.

    It is never more than a pulse held within the limits, except that a pulse just past its limit is corrected down to
    it.
    """
    last = pulses[-1]
    if not settled(setup, last):
        return bracket_w(setup, pulses)[0] or None
    return min(last.power_w, _by_resistance_w(setup, pulses)) if _is_past(setup, last) else last.power_w
