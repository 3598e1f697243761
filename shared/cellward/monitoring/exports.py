"""Reading a fleet's exports into days of samples for each vehicle. A file that cannot be read affects no other."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatch
from pathlib import Path

from cellward.errors import CellwardError
from cellward.files.bundles import Member
from cellward.files.pack.days import by_day
from cellward.files.pack.log import ConflictingFilesError, Hints, PackLog, vehicle_in
from cellward.monitoring.proposal import Proposal, propose
from cellward.monitoring.settings import PackProfile

FILES_AT_ONCE = 32


@dataclass
class VehicleLog:
    name: str
    days: list[tuple[int, bytes]]
    """Each day's number since 1970, with its samples as `Samples.packed` gives them."""
    has_date: bool
    proposal: Proposal | None
    """What the log's values suggest of the pack, if no profile was given."""
    notes: list[str]


@dataclass
class Read:
    """The result of reading a group of files."""

    logs: list[VehicleLog] = field(default_factory=list)
    refused: list[tuple[str, str]] = field(default_factory=list)
    """For each file that was not read, the vehicle that its name suggests, and the reason."""


def profile_for(vehicle: str, profiles: Sequence[PackProfile]) -> PackProfile | None:
    """The first profile whose `vehicles` match this one, or else the profile that lists no vehicles."""
    named = (one for one in profiles if any(fnmatch(vehicle.casefold(), own.casefold()) for own in one.vehicles))
    return next(named, None) or next((one for one in profiles if not one.vehicles), None)


def check_profiles(profiles: Sequence[PackProfile]) -> None:
    if sum(not profile.vehicles for profile in profiles) > 1:
        raise CellwardError('With several profiles, all but one must name their vehicles, as in vehicles = ["bus-*"].')


def groups(members: Sequence[Member]) -> list[list[Member]]:
    """Group files whose names differ only by a date, since a parked day alone shows too little to choose columns."""
    found = defaultdict[str, list[Member]](list)
    for member in members:
        found[vehicle_in(member.name).casefold()].append(member)
    counts = {name: -(-len(own) // FILES_AT_ONCE) for name, own in found.items()}
    return [
        own[part * len(own) // counts[name] : (part + 1) * len(own) // counts[name]]
        for name, own in found.items()
        for part in range(counts[name])
    ]


def _opened(members: Sequence[Member], profiles: Sequence[PackProfile], hints: Hints) -> PackLog:
    """Open the files with the `[log]` table of the profile that their name suggests, or else of any that fits."""
    likely, errors = profile_for(vehicle_in(members[0].name), profiles), []
    others = [one for one in profiles if one is not likely and not (likely and one.log == likely.log)]
    each = [
        replace(hints, mapping=one.log, capacity_ah=one.pack.capacity_ah * one.pack.count)
        for one in filter(None, (likely, *others))
    ]
    for own in each or [hints]:
        try:
            return PackLog(Path(members[0].name), own, by_name=True, members=members)
        except CellwardError as error:
            errors.append(error)
    raise errors[0]


def _logs(log: PackLog, has_profile: bool, hints: Hints) -> Iterator[VehicleLog]:
    proposal = None if has_profile else propose(log, hints.capacity_ah)
    for name in log.vehicles:
        days = by_day(log.rows(name, since_1970=True), log.cell_numbers)
        yield VehicleLog(name, [(day, samples.packed()) for day, samples in days], log.has_date, proposal, log.notes)


def read_group(members: Sequence[Member], profiles: Sequence[PackProfile], hints: Hints) -> Read:
    """Read a group of files. If that fails, its halves are read separately, until the bad file is isolated."""
    try:
        log = _opened(members, profiles, hints)
        if log.left_out and len(members) > 1:
            found = read_group([member for member in members if member not in log.left_out], profiles, hints)
            return Read(found.logs, [one for bad in log.left_out for one in read_group([bad], profiles, hints).refused])
        return Read([one for one in _logs(log, bool(profiles), hints) if one.days])
    except CellwardError as error:
        if len(members) == 1:
            return Read(refused=[(vehicle_in(members[0].name), str(error))])
        conflicts = [(vehicle_in(members[0].name), str(error))] * isinstance(error, ConflictingFilesError)
    half = len(members) // 2
    first, second = (read_group(part, profiles, hints) for part in (members[:half], members[half:]))
    return Read(first.logs + second.logs, first.refused + second.refused + conflicts)
