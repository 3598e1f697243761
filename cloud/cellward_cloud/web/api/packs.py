"""Routes for pack swaps, and for the earlier packs of a vehicle."""

from datetime import datetime

from fastapi import APIRouter
from sqlalchemy import select
from sqlalchemy.orm import Session

from cellward.files.packs import PackRecord
from cellward.files.settings import Strict
from cellward.units import DAY_S
from cellward_cloud.fleet import packs
from cellward_cloud.fleet.bookings import find_vehicle
from cellward_cloud.fleet.conditions import is_from_logs
from cellward_cloud.fleet.depots import rules_of
from cellward_cloud.fleet.health import Health, health_of, trends
from cellward_cloud.fleet.vehicle_life import label
from cellward_cloud.storage.schema import Alert, Booking, PastPack, ReferencePoint, Vehicle
from cellward_cloud.web.api.alerts import AlertOut
from cellward_cloud.web.api.bookings import BookingOut
from cellward_cloud.web.api.common import Changed, DryRun, Number, Out, instant
from cellward_cloud.web.api.evidence import DayOut, ReferencePointOut
from cellward_cloud.web.api.life import change
from cellward_cloud.web.calls import Operator, Viewer

router = APIRouter(prefix="/vehicles/{vehicle_id}", tags=["Vehicles"])
LISTED = 50


class Swap(Strict):
    at: datetime | None = None
    """When the pack was swapped. The default is now."""


class PackOut(Out):
    id: int
    fitted_at: datetime | None
    """When the pack was fitted. None for the vehicle's first pack."""
    removed_at: datetime
    record: PackRecord
    new_capacity_ah: float | None


class PackHistory(PackOut):
    """An earlier pack, with the latest 50 each of its reference points, bookings and alerts."""

    battery: Health | None
    """The pack's health on its last day in the vehicle."""
    anchors: list[ReferencePointOut]
    """The pack's reference points."""
    bookings: list[BookingOut]
    alerts: list[AlertOut]


def _out(pack: PastPack) -> PackOut:
    own = {name: getattr(pack, name) for name in ("id", "removed_at", "new_capacity_ah")}
    return PackOut.model_validate(own | {"fitted_at": packs.fitted_at(pack), "record": pack.kept.get("pack") or {}})


def _last_health(session: Session, vehicle: Vehicle, pack: PastPack) -> Health | None:
    if not (pack.new_capacity_ah and (days := packs.days_of(session, pack))):
        return None
    stated = ((vehicle.description or {}).get("warranty") or {}).get("health")
    threshold, until = stated or rules_of(session, vehicle.depot).warranty_health, days[-1].day * DAY_S
    figures = dict(DayOut.model_validate(days[-1]))
    return health_of(figures, pack.new_capacity_ah, trends(days, pack.new_capacity_ah, None, until), threshold, until)


@router.post("/pack-swap")
def swap_pack(call: Operator, vehicle_id: str, swap: Swap = Swap(), dry_run: DryRun = False) -> Changed:  # noqa: B008
    """Record that a vehicle's pack was swapped, so that its health is learned anew."""

    def act(session: Session, vehicle: Vehicle) -> str:
        rules = rules_of(session, vehicle.depot)
        packs.swap(session, vehicle, at := instant(swap.at, rules) if swap.at else call.now, call.now, call.who)
        return (
            f"{label(vehicle)} has another pack since {rules.calendar.local(at):%d %b %Y %H:%M}. Its health is "
            "learned anew. The old pack keeps its report, alerts and calibrations."
        )

    return change(call, vehicle_id, dry_run, act)


@router.post("/pack-swap/undo")
def undo_swap(call: Operator, vehicle_id: str, dry_run: DryRun = False) -> Changed:
    """Undo a vehicle's latest pack swap."""

    def act(session: Session, vehicle: Vehicle) -> str:
        packs.undo_swap(session, vehicle, call.now)
        relearns = " A gateway that has heard of the swap has to learn the pack again."
        return (
            f"{label(vehicle)} has its earlier pack, with its history.{relearns * (not is_from_logs(vehicle.report))}"
        )

    return change(call, vehicle_id, dry_run, act)


@router.get("/past-packs")
def list_past_packs(call: Viewer, vehicle_id: str) -> list[PackOut]:
    """List a vehicle's earlier packs, latest first."""
    with call.read() as session:
        return [_out(pack) for pack in packs.past_packs(session, find_vehicle(session, vehicle_id))]


@router.get("/past-packs/{number}")
def get_past_pack(call: Viewer, vehicle_id: str, number: Number) -> PackHistory:
    """Get an earlier pack, with its last health and its reference points, bookings and alerts."""
    with call.read() as session:
        vehicle = find_vehicle(session, vehicle_id)
        pack = packs.find_pack(session, vehicle, number)
        in_its_time = {
            name: session.scalars(
                select(table)
                .filter_by(vehicle=vehicle.id)
                .where(at > (packs.fitted_at(pack) or 0), at <= pack.removed_at)
                .order_by(at.desc())
                .limit(LISTED)
            ).all()
            for name, table, at in (
                ("anchors", ReferencePoint, ReferencePoint.at),
                ("bookings", Booking, Booking.started_at),
                ("alerts", Alert, Alert.opened_at),
            )
        }
        return PackHistory.model_validate(
            dict(_out(pack)) | in_its_time | {"battery": _last_health(session, vehicle, pack)}
        )


@router.get("/past-packs/{number}/battery-days")
def list_days(call: Viewer, vehicle_id: str, number: Number) -> list[DayOut]:
    """List the daily capacity, resistance, imbalance and extremes of an earlier pack."""
    with call.read() as session:
        pack = packs.find_pack(session, find_vehicle(session, vehicle_id), number)
        return [DayOut.model_validate(day) for day in packs.days_of(session, pack)]
