"""Pack swaps. Records stay with the vehicle, and their time shows which of its packs they belong to."""

from collections.abc import Sequence

from sqlalchemy import select, update
from sqlalchemy.orm import Session

from cellward.errors import CellwardError
from cellward.units import DAY_S
from cellward_cloud.errors import ConflictError, UnknownError
from cellward_cloud.fleet import alerts, battery_days, bookings, logs
from cellward_cloud.fleet.desired_state import revise
from cellward_cloud.fleet.vehicle_life import forget_summary, label
from cellward_cloud.storage.schema import Alert, BatteryDay, LogVehicle, PastPack, Report, Vehicle

# The columns of `Vehicle` that describe its present pack. A swap moves their values to `PastPack.kept`.
_PACK_COLUMNS = (
    "pack",
    "pack_swapped_at",
    "pack_known_from",
    "drift",
    "bms_corrected",
    "capacity_tested_at",
    "marks",
    "concern",
)


def past_packs(session: Session, vehicle: Vehicle) -> Sequence[PastPack]:
    """The packs that were taken out of the vehicle, latest first."""
    return session.scalars(select(PastPack).filter_by(vehicle=vehicle.id).order_by(PastPack.removed_at.desc())).all()


def find_pack(session: Session, vehicle: Vehicle, number: int) -> PastPack:
    if (pack := session.get(PastPack, number)) is None or pack.vehicle != vehicle.id:
        raise UnknownError(f"{label(vehicle)} has had no pack with the number {number}.")
    return pack


def fitted_at(pack: PastPack) -> float | None:
    """When the pack was put into the vehicle, or None for the vehicle's first pack."""
    at: float | None = pack.kept.get("pack_swapped_at")
    return at


def days_of(session: Session, pack: PastPack) -> list[BatteryDay]:
    """A past pack's daily figures, oldest first.

    The day of a swap mixes figures of both packs, so it is left out unless the swap was recorded before the new pack
    reported.
    """
    first, last = (pack.kept.get("pack_known_from") or -DAY_S) // DAY_S + 1, pack.removed_at // DAY_S - 1
    query = select(BatteryDay).filter_by(vehicle=pack.vehicle).where(BatteryDay.day.between(first, last))
    days = {day.day: day for day in session.scalars(query.order_by(BatteryDay.day))}
    if pack.last_day and pack.last_day["day"] >= first:
        days[pack.last_day["day"]] = battery_days.as_row(pack.vehicle, pack.last_day)
    return list(days.values())


def _estimate_again(session: Session, vehicle: Vehicle, since: float, now: float) -> None:
    """Have the vehicle's estimates and verdict redone after a swap at `since` was recorded or undone."""
    if logged := session.get(LogVehicle, vehicle.id):
        logs.rewind(session, logged, since)
    forget_summary(session, vehicle)
    revise(vehicle, now)


def _forget_extremes(session: Session, vehicle: Vehicle, keep_after: float) -> None:
    """Drop the recent extremes that belong to the old pack. The row is locked, because ingest writes it too."""
    today = session.scalar(select(Report.today).filter_by(vehicle=vehicle.id).with_for_update())
    if today:
        recent = {name: found for name, found in today["recent"].items() if found[1] > keep_after}
        session.execute(update(Report).filter_by(vehicle=vehicle.id).values(today=today | {"recent": recent}))


def swap(session: Session, vehicle: Vehicle, at: float, now: float, who: str) -> None:
    """Record that the vehicle got another pack at `at`. Its booking is withdrawn, and the old pack's alerts clear."""
    if not (vehicle.pack_swapped_at or 0) < at <= now:
        raise CellwardError("A swap must lie in the past, and after the last one.")
    bookings.withdraw_open(session, vehicle, now, who, "The vehicle has another pack.")
    is_day_of_old_pack = (vehicle.report.status or {}).get("at", 0) <= at
    session.add(
        PastPack(
            vehicle=vehicle.id,
            removed_at=at,
            new_capacity_ah=(vehicle.description or {}).get("new_capacity_ah"),
            last_day=vehicle.report.today if is_day_of_old_pack else None,
            kept={name: getattr(vehicle, name) for name in _PACK_COLUMNS},
        )
    )
    for name in _PACK_COLUMNS:
        setattr(vehicle, name, None)
    vehicle.pack_swapped_at, vehicle.pack_known_from = at, now
    _forget_extremes(session, vehicle, keep_after=at)
    pack_alerts = select(Alert).where(Alert.open_for.is_not(None), Alert.kind.in_(alerts.PACK_ALERT_KINDS))
    for alert in session.scalars(pack_alerts.filter_by(vehicle=vehicle.id)).all():
        alerts.clear(session, alert, vehicle, now)
    _estimate_again(session, vehicle, at, now)


def undo_swap(session: Session, vehicle: Vehicle, now: float) -> None:
    """Undo the latest recorded swap, so that the old pack's figures count again."""
    if not (packs := past_packs(session, vehicle)):
        raise ConflictError(f"No pack swap is recorded for {label(vehicle)}.")
    old = packs[0]
    for name in _PACK_COLUMNS:
        setattr(vehicle, name, old.kept.get(name))
    today = session.scalar(select(Report.today).filter_by(vehicle=vehicle.id).with_for_update())
    if today and old.last_day:
        recent = battery_days.merge_extremes(today["recent"], old.last_day["recent"])
        session.execute(update(Report).filter_by(vehicle=vehicle.id).values(today=today | {"recent": recent}))
    session.delete(old)
    _estimate_again(session, vehicle, old.removed_at, now)
