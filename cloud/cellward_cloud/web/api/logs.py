"""Routes for uploading telematics exports, and for downloading a vehicle's stored samples."""

from collections.abc import Iterator
from contextlib import ExitStack
from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, File, Form, Response, UploadFile

from cellward.errors import CellwardError
from cellward.files.bundles import Member, unpacked, unpacked_bytes
from cellward.files.pack.days import merged
from cellward.monitoring.exports import check_profiles
from cellward.monitoring.settings import read_pack_profile
from cellward.units import DAY_S
from cellward_cloud.errors import ConflictError
from cellward_cloud.fleet import logs as kept
from cellward_cloud.fleet.bookings import find_vehicle
from cellward_cloud.fleet.depots import rules_of
from cellward_cloud.imports import logs, records
from cellward_cloud.imports.records import Report, counted
from cellward_cloud.storage.schema import Json
from cellward_cloud.web.api.common import DryRun, instant, name_of, on_disk
from cellward_cloud.web.api.imports import Answers, Imported, answers_of
from cellward_cloud.web.calls import Operator, Viewer
from cellward_cloud.web.field_names import with_field_names

router = APIRouter(tags=["Imports"])
MAX_UNPACKED_BYTES = 500_000_000
LONGEST_DOWNLOAD_DAYS = 8


class ImportBegun(Imported):
    id: int | None
    """The import's number, under which `GET /imports` lists it. None in a dry run."""


def _members(stack: ExitStack, files: list[UploadFile]) -> Iterator[Member]:
    size = 0
    for file in files:
        if path := stack.enter_context(on_disk(file)):
            members = stack.enter_context(unpacked(path, MAX_UNPACKED_BYTES, name_of(file)))
            if (size := size + sum(unpacked_bytes(member.path) for member in members)) > MAX_UNPACKED_BYTES:
                raise CellwardError(
                    f"The upload is larger than {MAX_UNPACKED_BYTES // 10**6} MB unpacked. Send a part."
                )
            yield from members


def _profiles(files: list[UploadFile]) -> list[Json]:
    profiles = []
    for file in files:
        with on_disk(file) as path:
            profiles += [read_pack_profile(path)] if path else []
    if any(profile.pack.cell for profile in profiles):
        raise CellwardError("An uploaded profile cannot name a cell file. Give its chemistry, or use `import-logs`.")
    check_profiles(profiles)
    return [kept.stored_profile(profile) for profile in profiles]


@router.post("/depots/{depot}/logs")
def import_logs(
    call: Operator,
    depot: str,
    files: Annotated[list[UploadFile], File(description="Exports, or zips of them.")],
    profiles: Annotated[list[UploadFile] | None, File()] = None,
    capacity_ah: Annotated[
        float | None, Form(gt=0, le=1e6, description="The nameplate capacity of new vehicles without a profile.")
    ] = None,
    names: Answers = "",
    dry_run: DryRun = False,
) -> ImportBegun:
    """Import telematics exports into a depot.

    A worker reads the files after this call has returned. A dry run reads them at once, and says what they hold.
    """
    database, name = call.services.database, name_of(files[0]) if len(files) == 1 else counted(len(files), "file")
    given = {"profiles": _profiles(profiles or []), "capacity_ah": capacity_ah, "answers": answers_of(names)}
    request = logs.Request.model_validate({"depot": depot, "name": name} | given)
    with ExitStack() as stack:
        if not (members := list(_members(stack, files))):
            raise CellwardError("Choose a file.")
        if dry_run:
            report = logs.preview(database, request, members, call.now)
            lines = list(map(with_field_names, report.lines))
            return ImportBegun(
                message=report.summary(dry_run), dry_run=True, consequences=lines, report=report, id=None
            )
        number = logs.submit(database, request, members, call.who, call.now)
    with call.change() as (session, audit):
        audit(message := f"Began to import {name} into {depot}.")
        report = Report.model_validate(records.find(session, number).report)
    return ImportBegun(message=message, dry_run=False, consequences=[], report=report, id=number)


@router.get("/vehicles/{vehicle_id}/samples.csv", response_class=Response)
def get_samples(call: Viewer, vehicle_id: str, start: datetime, end: datetime) -> Response:
    """Download up to eight days of a vehicle's samples from exports or a feed, as a pack log."""
    with call.read() as session:
        vehicle = find_vehicle(session, vehicle_id)
        after_s, until_s = (instant(moment, rules_of(session, vehicle.depot)) for moment in (start, end))
        if until_s - after_s > LONGEST_DOWNLOAD_DAYS * DAY_S:
            raise CellwardError(f"Ask for at most {LONGEST_DOWNLOAD_DAYS} days at once.")
        if not (days := list(kept.samples_between(session, vehicle.id, after_s, until_s))):
            raise ConflictError(f"No samples of {vehicle.id} are kept for that time.")
    name = f'attachment; filename="{vehicle.id}-{end:%Y-%m-%d}.csv"'
    return Response(merged(days).as_csv(), media_type="text/csv", headers={"Content-Disposition": name})
