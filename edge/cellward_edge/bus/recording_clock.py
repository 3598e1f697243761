"""Whether a recording's time stamps can be true, judged by its first frames."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from statistics import median

import can

from cellward.files.order import is_newest_first, is_stuck

JUDGED_FRAMES = 5000
SHORT_CLOCK_S = 2.0  # a clock that wraps after a longer time is treated as reset, which loses only one step
SHORTEST_PERIOD_S, LEAST_REPEATS = 0.0009, 20  # some IDs of a bus come every millisecond, but never most of them


def _gets_nowhere(stamps: list[float]) -> bool:
    """Whether the time stamps keep falling back by much of their range, or go up and down about one value."""
    back_s = [earlier - later for earlier, later in pairwise(stamps) if later < earlier]
    if len(back_s) < 2:
        return False
    half, span_s = len(stamps) // 2, max(stamps) - min(stamps)
    progress_s = median(stamps[half:]) - median(stamps[:half])
    return sum(step_s > span_s / 4 for step_s in back_s) > 1 or (
        len(back_s) > half / 2 and progress_s < 2 * median(back_s)
    )


def clock_fault(frames: Sequence[can.Message]) -> str | None:
    stamps = [frame.timestamp for frame in frames]
    if is_stuck(stamps[1:]):
        return "its time stamps do not advance"
    if is_newest_first(stamps):
        return "its time runs backwards"
    if max(map(abs, stamps), default=0.0) <= SHORT_CLOCK_S and _gets_nowhere(stamps):
        return "its time stamps go round, or are the gaps between frames"
    by_id = defaultdict(list)
    for frame in frames:
        by_id[frame.channel, frame.arbitration_id].append(frame.timestamp)
    periods_s = [(max(own) - min(own)) / (len(own) - 1) for own in by_id.values() if len(own) >= LEAST_REPEATS]
    if periods_s and median(periods_s) < SHORTEST_PERIOD_S:
        return (
            f"by its time stamps, its messages repeat every {1000 * median(periods_s):.2g} ms, so their unit is wrong"
        )
    return None
