"""Finding the sign of a cycler's current, from its step labels or else from how the voltage responds to it."""

import math
import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

CLEAR_STEP = 0.2  # of the largest current
CONTRADICTING_FRACTION = 0.3  # if this many of the responses go the other way, the current is unsigned
LEAST_CONTRADICTIONS = 2
NOISE_V = 0.001
LEAST_RESPONSES, SURE_FRACTION = 4, 0.85

Reading = tuple[float, float, int]  # current, voltage, and the direction that the row's label states


class Polarity(NamedTuple):
    """How to make discharge positive in a log."""

    factor: float
    """The factor, 1 or −1, that makes discharge positive."""
    by_label: bool
    """Whether a labelled row takes its sign from its label, since the current may be unsigned."""


@lru_cache(maxsize=256)
def labelled_direction(label: str) -> int:
    """The direction that a step's label states: 1 for discharge, −1 for charge, and 0 for anything else."""
    words = " ".join(re.findall("[a-z]+", label.lower()))
    if re.search(r"^d$|dchg|\bdch\b|\bdis(ch|\b)", words):
        return 1
    return -1 if re.search(r"^c$|chg|\bcha\b|\bcharg", words) else 0


def _responses(known: Sequence[Reading]) -> list[float]:
    """The product of each clear current step and its voltage step. It is negative if discharge is positive."""
    clear_a = CLEAR_STEP * max((abs(amps) for amps, _, _ in known), default=0.0)
    steps = ((b[0] - a[0], b[1] - a[1]) for a, b in pairwise(known))
    return [step_a * step_v for step_a, step_v in steps if abs(step_a) > clear_a and abs(step_v) > NOISE_V]


def is_surely_charge_positive(readings: Sequence[Reading]) -> bool:
    """Whether the voltage clearly rises with the current.

    This is judged from the current's steps. If those are few, the voltage's drift under a steady current must agree.
    """
    known = [reading for reading in readings if math.isfinite(reading[0] + reading[1])]
    responses = _responses(known)
    if 0 < len(responses) < LEAST_RESPONSES and min(responses) > 0:
        responses += [b[0] * (b[1] - a[1]) for a, b in pairwise(known) if a[0] == b[0] and b[0] * (b[1] - a[1])]
    return sum(response > 0 for response in responses) >= max(LEAST_RESPONSES, SURE_FRACTION * len(responses))


def find_polarity(readings: Sequence[Reading]) -> Polarity | None:
    """The log's sign convention, or None if its current is unsigned and nothing tells charge from discharge."""
    known = [reading for reading in readings if math.isfinite(reading[0] + reading[1])]
    out, into = (sum(amps for amps, _, direction in known if direction == wanted) for wanted in (1, -1))
    if out or into:
        return Polarity(math.copysign(1, out or -into), by_label=out * into >= 0)
    changes = [(b[0] - a[0], b[1] - a[1], b[0]) for a, b in pairwise(known)]
    responses = _responses(known)
    minority = min(sum(response > 0 for response in responses), sum(response < 0 for response in responses))
    one_sign = not min((amps for amps, _, _ in known), default=0) < 0 < max((amps for amps, _, _ in known), default=0)
    if one_sign and minority >= max(LEAST_CONTRADICTIONS, CONTRADICTING_FRACTION * len(responses)):
        return None
    rising = sum(responses) or sum(amps * step_v for _, step_v, amps in changes)
    # With no evidence at all: every cycler that we know counts charge as positive.
    return Polarity(1.0 if rising < 0 else -1.0, by_label=True)
