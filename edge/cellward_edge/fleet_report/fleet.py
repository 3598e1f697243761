"""Reading a fleet's exports and assessing its vehicles, on all cores."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TypeVar

from cellward.errors import CellwardError
from cellward.files.bundles import Member, unpacked
from cellward.files.pack.log import Hints
from cellward.files.packs import PackRecord
from cellward.monitoring.exports import VehicleLog, groups, profile_for, read_group
from cellward.monitoring.findings import Finding
from cellward.monitoring.settings import PackProfile, profile_from
from cellward.progress import progress_bar
from cellward.workers import workers
from cellward_edge.fleet_report.vehicle import Assessment, Spooled, assess

T = TypeVar("T")
R = TypeVar("R")
MOST_WORKERS = 64
MEND = "Mend the file or the profile, and make the report again."


@dataclass
class Fleet:
    vehicles: list[Assessment] = field(default_factory=list)
    """The vehicles' assessments, the worst first."""
    problems: list[tuple[str, str]] = field(default_factory=list)
    """Each vehicle or file that was left out, with the cause."""


@contextmanager
def _on_all_cores(label: str, work: Callable[[T], R], things: Sequence[T]) -> Iterator[Iterator[R]]:
    with ExitStack() as stack:
        bar = stack.enter_context(progress_bar(label, max(1, len(things))))
        pool = stack.enter_context(workers(min(MOST_WORKERS, len(things)))) if len(things) > 1 else None

        def results() -> Iterator[R]:
            for result in pool.imap(work, things) if pool else map(work, things):
                bar.advance()
                yield result

        yield results()


def _profile(log: VehicleLog, profiles: Sequence[PackProfile]) -> PackProfile:
    if log.proposal:
        return profile_from(log.proposal, Path(log.name))
    if (profile := profile_for(log.name, profiles)) is None:
        raise CellwardError(f"No profile names {log.name} among its vehicles.")
    return profile


def _spool(
    fleet: Fleet, files: list[Member], profiles: Sequence[PackProfile], hints: Hints, folder: Path
) -> list[Spooled]:
    """Read the exports into a temporary file for each vehicle, so that memory does not grow with the fleet."""
    spooled: dict[str, Spooled] = {}
    with _on_all_cores("Reading", partial(read_group, profiles=profiles, hints=hints), groups(files)) as reads:
        for read in reads:
            fleet.problems += read.refused
            for log in read.logs:
                try:
                    if (key := log.name.casefold()) not in spooled:
                        spooled[key] = Spooled(
                            log.name, _profile(log, profiles), folder / str(len(spooled)), hints.zone
                        )
                    spooled[key].add(log)
                except CellwardError as error:
                    fleet.problems.append((log.name, str(error)))
    return list(spooled.values())


def assess_fleet(
    exports: Sequence[Path], profiles: Sequence[PackProfile], hints: Hints, packs: dict[str, PackRecord]
) -> Fleet:
    fleet, files = Fleet(), list[Member]()
    with ExitStack() as stack:
        for path in exports:
            try:
                files += stack.enter_context(unpacked(path))
            except CellwardError as error:
                fleet.problems.append((path.name, str(error)))
        vehicles = _spool(fleet, files, profiles, hints, Path(stack.enter_context(tempfile.TemporaryDirectory())))
        for one in vehicles:
            one.pack = packs.get(one.name.casefold())
        if unknown := sorted(packs.keys() - {one.name.casefold() for one in vehicles}):
            fleet.problems.append(
                ("", f"The list of packs names vehicles that have no export: {', '.join(unknown)[:300]}.")
            )
        with _on_all_cores("Estimating", assess, vehicles) as assessed:
            fleet.vehicles = list(assessed)
    fleet.problems = list(dict.fromkeys(fleet.problems))
    if not fleet.vehicles:
        raise CellwardError(fleet.problems[0][1] if fleet.problems else f"{exports[0]}: no row has a possible time.")
    for vehicle in fleet.vehicles:
        own = (cause for name, cause in fleet.problems if name.casefold() == vehicle.id.casefold())
        vehicle.findings += [Finding("bad_data", f"Some of its data were left out. {cause}", MEND) for cause in own][:1]
    fleet.vehicles.sort(key=lambda vehicle: vehicle.rank)
    return fleet
