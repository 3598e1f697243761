"""Advancing a search, by running its passes on a bench or by reading a cycler's exports of them."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from cellward.cell.model import CellModel
from cellward.errors import CellwardError
from cellward.files.columns import Layout
from cellward.files.log import read_log
from cellward_lab.sop.bench import Bench, Runner
from cellward_lab.sop.finding import find_pulses, split_passes
from cellward_lab.sop.guesses import measured
from cellward_lab.sop.pulse import Pulse
from cellward_lab.sop.schedule import steps
from cellward_lab.sop.search import Search


def on_bench(search: Search, bench: Bench, cell: CellModel | None = None) -> Iterator[Search]:
    """Run the remaining passes, and yield the search after each.

    A pass begins with a full charge, so an interrupted one can simply be run again.
    """
    while passes := search.next_passes():
        setup, planned = search.setup, passes[0]
        found = split_passes(setup, Runner(bench, setup).run(steps(setup, planned)))
        if not found:
            raise CellwardError("The cell was empty before the first breakpoint. Check its capacity and limits.")
        search = search.after(measured(setup, planned, find_pulses(setup, planned, found[-1], "The bench"), cell))
        yield search


def from_exports(search: Search, exports: Sequence[Path], layout: Layout, cell: CellModel | None) -> Search:
    """The search after the passes in these exports, which hold all the schedule's passes or its first, in order."""
    setup, planned = search.setup, search.next_passes()
    found = []
    for path in exports:
        if not (passes := split_passes(setup, list(read_log(path, layout)))):
            raise CellwardError(f"{path}: found no soak of a full cell with pulses after it. Export the whole test.")
        found += [(rows, f"{path}, pass from {rows[0].time_s:.0f} s") for rows in passes]
    if len(found) > len(planned):
        raise CellwardError(f"{exports[-1]}: {len(found)} passes, where the schedule has {len(planned)}. Is it older?")
    done = [measured(setup, one, find_pulses(setup, one, *log), cell) for one, log in zip(planned, found, strict=False)]
    for one, (_, place) in zip(done, found, strict=True):
        if any(_ends(one.pulses) == _ends(earlier.pulses) for earlier in search.passes):
            raise CellwardError(f"{place}: it has been read before. Give the export of the latest schedule.")
    return search.after(*done)


def _ends(pulses: Sequence[Pulse]) -> list[tuple[float, float, float]]:
    """Readings that identify a pass, by which an export that is given twice is recognised."""
    return [(pulse.ocv_v, pulse.end_v, pulse.end_a) for pulse in pulses]
