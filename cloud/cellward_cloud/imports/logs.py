"""Importing telematics exports. An import is a job in the database, with its files, until their samples are stored.

Storing a sample twice changes nothing, so a job that was interrupted is simply begun again.
"""

import logging
import re
import tempfile
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from zoneinfo import ZoneInfo

from pydantic import BaseModel
from sqlalchemy import delete, select
from sqlalchemy.orm import Session

from cellward.errors import CellwardError
from cellward.files.bundles import Member
from cellward.files.columns import Positive
from cellward.files.pack.days import Samples
from cellward.files.pack.log import Hints
from cellward.files.text import too_large
from cellward.messages import CLOCK_WITHIN_S
from cellward.monitoring.exports import Read, VehicleLog, groups, profile_for, read_group
from cellward.monitoring.settings import profile_from
from cellward_cloud.fleet import logs
from cellward_cloud.fleet.depots import rules_of
from cellward_cloud.imports import records
from cellward_cloud.imports.names import Names
from cellward_cloud.imports.records import Report, counted
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import Depot, Import, Json, LogFile, LogJob, LogVehicle, Vehicle

MAX_FILE_BYTES = 500_000_000
LEASE_S = 600.0  # a worker has a job to itself for this long after its last step
MOST_TRIES = 5  # a job that breaks off more often is given up
_CONFLICT_HINT = (
    "Check the depot's time zone and the file's vehicle. If the new values are right, undo the older import."
)

logger = logging.getLogger(__name__)


class Request(BaseModel):
    """What the user has asked of an import of exports. It is stored with the job."""

    depot: str
    name: str
    profiles: list[Json] = []
    """The profiles in their stored form.

    Without any, a vehicle keeps its own, and a new one gets the depot's latest.
    """
    capacity_ah: float | None = None
    """The nameplate capacity of new vehicles that have no profile. The rest of it is inferred from their data."""
    answers: dict[str, str] = {}
    """For a name in the files, the vehicle that it means; see `Names`."""
    columns: list[str] | None = None
    positive: Positive | None = None
    files: int = 0
    """How many files were submitted, so that a job can tell whether all of them were stored."""


def _profiles(session: Session, request: Request) -> list[Json]:
    """The profiles to choose from: the request's, or the depot's if it gives neither profiles nor a capacity."""
    if request.profiles or request.capacity_ah:
        return request.profiles
    return session.get_one(Depot, request.depot).log_profiles or []


def _reads(database: Database, request: Request, members: Sequence[Member]) -> Iterator[Read]:
    """Parse the files lazily, one group of related files at a time."""
    with database.read() as session:
        hints = Hints(
            {},
            request.columns,
            request.positive,
            request.capacity_ah,
            ZoneInfo(rules_of(session, request.depot).time_zone),
        )
        profiles = [logs.profile_of(one) for one in _profiles(session, request)]
    return (read_group(group, profiles, hints) for group in groups(members))


def stored_profile_for(name: str, stored: list[Json]) -> Json | None:
    profiles = [logs.profile_of(one) for one in stored]
    return stored[profiles.index(found)] if (found := profile_for(name, profiles)) else None


def _profile(session: Session, request: Request, log: VehicleLog, vehicle: str | None) -> Json:
    """Choose a vehicle's profile: one from the request, else its own, else the depot's, else an inferred one."""
    own = session.get(LogVehicle, vehicle) if vehicle else None
    if (found := stored_profile_for(log.name, _profiles(session, request))) and (request.profiles or not own):
        return found
    if own:
        return own.profile
    if not (log.proposal and request.capacity_ah):
        raise CellwardError(f"{log.name} is new, and no profile is for it. Give one, or the nameplate's capacity.")
    return logs.stored_profile(profile_from(log.proposal, Path(log.name)))


def _store(session: Session, report: Report, request: Request, log: VehicleLog, source: int, now: float) -> None:
    """Store one vehicle's samples under the import numbered `source`, and add the outcome to the report."""
    if not log.has_date:
        raise CellwardError(f"The times of {log.name} have no date. Export them with it.")
    names = Names(session, request.depot, request.answers, now)
    given = " ".join(re.sub(r"[^\w.-]", " ", log.name).split()) or log.name
    profile, name = _profile(session, request, log, names.known(given)), names.vehicle(given)
    report.names += [one for one in names.asked if one.name not in {known.name for known in report.names}]
    if name is None:
        return
    pack = logs.profile_of(profile).pack
    if request.capacity_ah and request.capacity_ah != pack.capacity_ah:
        report.note(f"{name} keeps its capacity of {pack.capacity_ah:g} Ah. To correct that, give a profile.")
    if log.proposal and not session.get(LogVehicle, name):
        report.note(f"New vehicles are taken as {pack.series} cells of {str(pack.chemistry).upper()} in series.")
    if logs.set_profile(session, session.get_one(Vehicle, name), profile, now):
        report.note(f"{name} has another profile now, so its history is estimated again.")
    logged = session.get_one(LogVehicle, name)
    report.by_vehicle.setdefault(name, 0)
    for day, packed in log.days:
        samples = Samples.unpacked(packed)
        usable = samples.between(logged.kept_from, now + CLOCK_WITHIN_S)
        if samples.time_s[-1] > now + CLOCK_WITHIN_S:
            report.note("Rows that lie in the future were left out. Check the depot's time zone.")
        if samples.time_s[0] <= logged.kept_from:
            report.note("Rows from before the time for which samples are kept were left out.")
        new, contradictions = logs.add_samples(session, logged, day, usable, source)
        if contradictions:
            report.note(f"{name} has other values for some of these times, and keeps them. {_CONFLICT_HINT}")
        if len(new):
            first, last = (datetime.fromtimestamp(new.time_s[end], UTC) for end in (0, -1))
            report.first, report.last = min(report.first or first, first), max(report.last or last, last)
            report.stored, report.by_vehicle[name] = report.stored + len(new), report.by_vehicle[name] + len(new)
    for note in log.notes:
        report.note(note)


def _store_or_refuse(
    session: Session, report: Report, request: Request, log: VehicleLog, source: int, now: float
) -> None:
    try:
        _store(session, report, request, log, source, now)
    except CellwardError as error:
        report.refuse(str(error))


def _new_report(session: Session, request: Request) -> Report:
    return Report(
        kind="logs", name=request.name, depot=request.depot, time_zone=rules_of(session, request.depot).time_zone
    )


def preview(database: Database, request: Request, members: Sequence[Member], now: float) -> Report:
    """Report what an import would do, and change nothing."""
    reads = list(_reads(database, request, members))
    with database.write(dry_run=True) as session:
        report = _new_report(session, request)
        for read in reads:
            for _, cause in read.refused:
                report.refuse(cause)
            for log in read.logs:
                _store_or_refuse(session, report, request, log, -1, now)
    if report.refused and not (report.by_vehicle or report.names):
        raise CellwardError(report.refused[0])
    return report


def submit(
    database: Database, request: Request, members: Sequence[Member], who: str, now: float, leased: bool = False
) -> int:
    """Store the files as an import job, and return the import's number.

    With `leased`, the caller runs the job itself, and no worker takes it until the lease has expired.
    """
    for member in members:
        try:
            if member.path.stat().st_size > MAX_FILE_BYTES:
                raise too_large(Path(member.name), MAX_FILE_BYTES)
        except OSError as error:
            raise CellwardError(f"{member.name}: {error.strerror}. Check the path.") from None
    request = request.model_copy(update={"files": len(members)})
    with database.write() as session:
        report = _new_report(session, request).model_copy(update={"is_waiting": True})
        number = records.begin(session, report, None, who, now).id
        session.add(LogJob(id=number, request=request.model_dump(), leased_until=time.time() + LEASE_S))
        if request.profiles:
            session.get_one(Depot, request.depot).log_profiles = request.profiles
    for member in members:
        content = zlib.compress(member.path.read_bytes(), 1)
        with database.write(alone=False) as session:
            session.add(LogFile(job=number, name=member.name, content=content))
            session.get_one(LogJob, number).leased_until = time.time() + LEASE_S
    if not leased:
        with database.write() as session:
            session.get_one(LogJob, number).leased_until = 0.0
    return number


def lease_job(database: Database, now: float) -> int | None:
    """Lease the oldest job that no worker has, and return its number. `now` is by the wall clock."""
    waiting = select(LogJob).where(LogJob.leased_until < now).order_by(LogJob.id).limit(1)
    with database.read() as session:
        if session.scalar(waiting) is None:
            return None
    with database.write() as session:
        if job := session.scalar(waiting):
            job.leased_until, job.tries = now + LEASE_S, job.tries + 1
        return job.id if job else None


def _on_disk(database: Database, number: int, folder: Path) -> Iterator[Member]:
    """Write a job's files from the database into the folder."""
    with database.read() as session:
        for file in session.scalars(select(LogFile.id).filter_by(job=number).order_by(LogFile.id)).all():
            name, content = session.execute(select(LogFile.name, LogFile.content).filter_by(id=file)).one()
            (folder / str(file)).write_bytes(zlib.decompress(content))
            yield Member(folder / str(file), name)


def _job_transaction(database: Database, number: int, act: Callable[[Session, Report], object]) -> bool:
    """Run one step of a job, save its report and renew its lease. Return False if the job has ended or was undone."""
    with database.write() as session:
        if (job := session.get(LogJob, number)) is None:
            return False
        job.leased_until, record = time.time() + LEASE_S, session.get_one(Import, number)
        act(session, report := Report.model_validate(record.report))
        record.report = report.model_dump(mode="json")
    return True


def run(database: Database, number: int, now: float, should_stop: Callable[[], bool] = lambda: False) -> None:
    """Carry out an import job, with one transaction for each vehicle's log."""
    with database.read() as session:
        if (job := session.get(LogJob, number)) is None:
            return
        request, is_given_up = Request.model_validate(job.request), job.tries > MOST_TRIES
    refused = [f"It broke off {MOST_TRIES} times, and was given up. The service's log says why."] * is_given_up
    with tempfile.TemporaryDirectory() as folder:
        members = [] if is_given_up else list(_on_disk(database, number, Path(folder)))
        if not is_given_up and (lacking := request.files - len(members)):
            refused.append(f"{counted(lacking, 'file')} had not arrived when it broke off. Import them again.")
        for read in _reads(database, request, members):
            refused += [cause for _, cause in read.refused]
            for log in read.logs:
                if should_stop():
                    _job_transaction(database, number, lambda session, _: _release_lease(session, number))
                    return
                store = partial(_store_or_refuse, request=request, log=log, source=number, now=now)
                if not _job_transaction(database, number, store):
                    return

    def end(session: Session, report: Report) -> None:
        report.is_waiting = False
        for cause in refused:
            report.refuse(cause)
        for cause in report.refused if session.get_one(LogJob, number).tries else ():
            logger.warning("Import %s has left something out. %s", number, cause)
        session.execute(delete(LogJob).filter_by(id=number))

    _job_transaction(database, number, end)


def _release_lease(session: Session, number: int) -> None:
    """Leave the job to another worker. An orderly stop does not count as a failed try."""
    job = session.get_one(LogJob, number)
    job.leased_until, job.tries = 0.0, 0
