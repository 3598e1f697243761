"""The stored samples of vehicles that are known from exports or a feed, and rewinding their estimates on a change."""

import math
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

from sqlalchemy import delete, func, select, update
from sqlalchemy.orm import Session

from cellward.cell.model import CellModel, load_cell
from cellward.cell.pack import Pack
from cellward.files.pack.days import LAST_S, Samples, merged
from cellward.monitoring.logs import LogState, load_state
from cellward.monitoring.settings import PackProfile
from cellward.units import DAY_S
from cellward_cloud.storage.schema import (
    BatteryDay,
    Charge,
    Checkpoint,
    Json,
    LogDay,
    LogVehicle,
    ReferencePoint,
    Report,
    Telemetry,
    Trip,
    Vehicle,
)

FROM_A_FEED = 0  # the `LogDay.source` of samples that belong to no import
MOST_CONTRADICTIONS = 20  # rows in a day; more, if also over a tenth of its rows, reject the day
_ESTIMATOR_SETTINGS = {"pack", "sensors", "tuning"}  # the parts of a profile that change the estimate


def stored_profile(profile: PackProfile) -> Json:
    """A profile as JSON. It includes its cell model, since the worker may run on a machine that lacks the file."""
    cell = load_cell(profile.pack.cell).model_dump(mode="json") if profile.pack.cell else None
    given = profile.model_dump(mode="json", exclude_unset=True)
    if cell:
        given["pack"]["cell"] = "stored"
    return {"profile": given, "cell": cell}


def profile_of(stored: Json) -> PackProfile:
    return PackProfile.model_validate(stored["profile"])


def pack_of(stored: Json) -> Pack:
    return profile_of(stored).pack.load(stored["cell"] and CellModel.model_validate(stored["cell"]), together=True)


def has_gateway(report: Report) -> bool:
    return bool(report.streams)


def set_profile(session: Session, vehicle: Vehicle, stored: Json, now: float) -> bool:
    """Store a vehicle's profile, and return whether the change makes its whole history be estimated again."""
    if (logged := session.get(LogVehicle, vehicle.id)) is None:
        first_status = select(func.min(Telemetry.at)).where(Telemetry.vehicle == vehicle.id)
        gateway_from = (session.scalar(first_status) or now) if has_gateway(vehicle.report) else None
        session.add(LogVehicle(vehicle=vehicle.id, profile=stored, gateway_from=gateway_from))
        session.flush()
        return False
    if logged.profile == stored:
        return False
    was, now_is = (
        (profile_of(one).model_dump(include=_ESTIMATOR_SETTINGS), one["cell"]) for one in (logged.profile, stored)
    )
    logged.profile = stored
    rewind(session, logged, -math.inf if was != now_is else LAST_S)
    return was != now_is


def hand_to_gateway(session: Session, vehicle: str, at: float) -> None:
    """Record that the vehicle has had a gateway since `at`. Its exports then add only to the time before."""
    if (logged := session.get(LogVehicle, vehicle)) and logged.gateway_from is None:
        logged.gateway_from, logged.version = at, logged.version + 1
        session.execute(update(Report).filter_by(vehicle=vehicle).values(silent_after_s=None))


def samples_of(session: Session, vehicle: str, day: int) -> Samples:
    query = select(LogDay.content).filter_by(vehicle=vehicle, day=day).order_by(LogDay.source)
    return merged([Samples.unpacked(content) for content in session.scalars(query)])


def samples_between(session: Session, vehicle: str, after_s: float, until_s: float) -> Iterator[Samples]:
    """Yield a vehicle's samples between two times, a day at a time."""
    own = LogDay.vehicle == vehicle, LogDay.day <= int(until_s // DAY_S)
    day: int | None = int(max(0.0, after_s) // DAY_S) - 1
    while (day := session.scalar(select(func.min(LogDay.day)).where(*own, LogDay.day > day))) is not None:
        if len(found := samples_of(session, vehicle, day).between(after_s, until_s)):
            yield found


def add_samples(session: Session, logged: LogVehicle, day: int, samples: Samples, source: int) -> tuple[Samples, int]:
    """Store one day's samples, and return the rows that were new and the number that contradict stored ones.

    If many contradict, the file is of another vehicle or time zone, and none of this day's rows is taken.
    """
    known = samples_of(session, logged.vehicle, day)
    if (contradictions := samples.contradictions(known)) > max(MOST_CONTRADICTIONS, len(samples) / 10):
        return samples.without(samples), contradictions
    if len(new := samples.without(known)):
        row = session.get(LogDay, (logged.vehicle, day, source))
        content = (merged([Samples.unpacked(row.content), new]) if row else new).packed()
        session.merge(LogDay(vehicle=logged.vehicle, day=day, source=source, content=content))
        rewind(session, logged, float(new.time_s[0]))
    return new, contradictions


def latest_checkpoint(session: Session, vehicle: str) -> Checkpoint | None:
    return session.scalar(select(Checkpoint).filter_by(vehicle=vehicle).order_by(Checkpoint.until.desc()).limit(1))


def saved_state(checkpoint: Checkpoint) -> str:
    return zlib.decompress(checkpoint.state).decode()


def state_of(session: Session, vehicle: str) -> LogState | None:
    """The monitor's state at the vehicle's latest checkpoint, if it has one."""
    return load_state(saved_state(found)) if (found := latest_checkpoint(session, vehicle)) else None


def rewind(session: Session, logged: LogVehicle, changed_from: float) -> None:
    """Delete the estimates after the last checkpoint before `changed_from`, so that a worker makes them again."""
    name, before = logged.vehicle, logged.gateway_from or LAST_S
    logged.is_behind, logged.version, logged.fault, logged.leased_until = True, logged.version + 1, None, 0.0
    stale = delete(Checkpoint).where(Checkpoint.vehicle == name, Checkpoint.until >= max(-1.0, changed_from))
    if not session.scalars(stale.returning(Checkpoint.until)).all():
        return
    after = session.scalar(select(func.max(Checkpoint.until)).where(Checkpoint.vehicle == name)) or logged.kept_from
    estimated: tuple[tuple[Any, Any], ...] = (
        (Telemetry, Telemetry.at),
        (ReferencePoint, ReferencePoint.at),
        (Charge, Charge.end),
        (Trip, Trip.end),
    )
    for table, at in estimated:
        own = [Trip.imported.is_(None)] if table is Trip else []
        session.execute(delete(table).where(table.vehicle == name, at > after, at < before, *own))
    days = BatteryDay.day >= int(after // DAY_S), BatteryDay.day < int(before // DAY_S)
    session.execute(delete(BatteryDay).where(BatteryDay.vehicle == name, *days))


def forget(session: Session, logged: LogVehicle) -> None:
    """Delete all of a vehicle's samples, and what was estimated from them."""
    rewind(session, logged, -math.inf)
    session.execute(delete(LogDay).filter_by(vehicle=logged.vehicle))
    if logged.gateway_from is None:
        vehicle = session.get_one(Vehicle, logged.vehicle)
        report, vehicle.description, vehicle.full_at, vehicle.judged_until = vehicle.report, None, None, 0.0
        report.status = report.today = report.last_contact = report.silent_after_s = None
    session.delete(logged)
    session.flush()


def remove_source(session: Session, source: int) -> list[str]:
    """Delete the samples that one import added, and return the names of the vehicles that lost any."""
    firsts = select(LogDay.vehicle, func.min(LogDay.day)).filter_by(source=source).group_by(LogDay.vehicle)
    found = session.execute(firsts).all()
    session.execute(delete(LogDay).filter_by(source=source))
    for name, day in found:
        logged = session.get_one(LogVehicle, name)
        if logged.kept_from or session.scalar(select(LogDay.day).filter_by(vehicle=name).limit(1)) is not None:
            rewind(session, logged, max(day * DAY_S, math.nextafter(logged.kept_from, math.inf)))
        else:
            forget(session, logged)
    return [name for name, _ in found]


def move(session: Session, twin: Vehicle, kept: Vehicle) -> None:
    """Move the samples of `twin` to `kept`, when the two vehicles are merged."""
    if (logged := session.get(LogVehicle, twin.id)) is None:
        return
    if session.get(LogVehicle, kept.id) is None:
        set_profile(session, kept, logged.profile, twin.report.last_contact or 0.0)
        session.get_one(LogVehicle, kept.id).kept_from = logged.kept_from
    own = session.get_one(LogVehicle, kept.id)
    for key in session.execute(select(LogDay.day, LogDay.source).filter_by(vehicle=twin.id)).all():
        samples = Samples.unpacked(session.get_one(LogDay, (twin.id, *key)).content)
        add_samples(session, own, key.day, samples.between(own.kept_from, LAST_S), key.source)
    forget(session, logged)


def expire(session: Session, vehicles: Sequence[str], before: float) -> None:
    """Delete old samples, up to the last checkpoint before `before`, from which the rest can still be estimated."""
    latest = select(Checkpoint.vehicle, func.max(Checkpoint.until)).group_by(Checkpoint.vehicle)
    for name, until in session.execute(latest.where(Checkpoint.vehicle.in_(vehicles), Checkpoint.until < before)).all():
        session.execute(delete(Checkpoint).where(Checkpoint.vehicle == name, Checkpoint.until < until))
        session.execute(delete(LogDay).where(LogDay.vehicle == name, LogDay.day < int(until // DAY_S)))
        session.execute(update(LogVehicle).filter_by(vehicle=name).values(kept_from=until))
