"""The messages of `replay` and `inspect` on what is wrong with a file or its profile."""

from collections.abc import Iterator

from cellward.estimation.signals.faults import ADVICE, Fault
from cellward_edge.offline.tally import Tally

# With one of these in most of its rows, a vehicle's file was misread, and no estimate from it means anything.
MISREAD: dict[Fault, str] = {
    "current_sign_inverted": (
        'its voltage rises with the current. In the profile, give current_a positive = "charge", '
        "or take that out if it is there"
    ),
    "time_not_advancing": "its time stands still or runs backwards. Export it with seconds, and sort it oldest first",
}
MISREAD_FRACTION, MISREAD_ROWS = 0.5, 100


def misreadings(tally: Tally, described_by: object, of_a_vehicle: bool) -> Iterator[str]:
    """The signs that the file was misread. Each is a reason to write no estimates."""
    if not tally.voltage_fits:
        yield f"no voltage fits {described_by}. Check its unit, and the cells in series."
    if tally.charge_runs.are_impossible:
        yield (
            f"{tally.charge_runs.largest_ah:,.0f} Ah flow one way, many times the capacity in {described_by}. "
            "Check that, and the units of the time and the current."
        )
    for fault, cause in MISREAD.items() if of_a_vehicle else ():
        if tally.faults[fault] > max(MISREAD_ROWS, MISREAD_FRACTION * tally.rows):
            yield f"{cause}."


def faults(tally: Tally) -> list[str]:
    return [f"{n:,} rows, from {tally.first_fault_s[fault]:g} s: {ADVICE[fault]}" for fault, n in tally.faults.items()]
