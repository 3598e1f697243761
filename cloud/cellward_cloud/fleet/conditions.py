"""Checks on a vehicle's state, such as overdue data or a dangerous battery, and the filters of the fleet's lists."""

from collections.abc import Sequence
from importlib.metadata import version
from typing import Any, Literal, get_args

from sqlalchemy import Select, func, or_, select
from sqlalchemy.orm import Session

from cellward.messages import OddCell, Status
from cellward.monitoring.findings import RUNAWAY_C, WEEK_S, is_sinking
from cellward.units import DAY_S
from cellward_cloud.fleet.battery_days import recent
from cellward_cloud.storage.schema import Report, Vehicle

Condition = Literal[
    "all", "needs_care", "silent", "shadow", "certificate", "overdue", "not_ready", "attention", "retired", "lagging"
]
CONDITIONS: tuple[Condition, ...] = get_args(Condition)
State = Literal[
    "in_use", "parked", "charging", "asleep", "silent", "bus_fault", "offline", "wrong_clock", "awaited", "overdue"
]
# How long a status counts as up to date, by activity. An agent reports every 5 minutes in use or charging, and at least
# hourly otherwise. This allows for two lost reports.
FRESH_FOR_S = {"in_use": 1800.0, "charging": 1800.0, "parked": 3600.0, "asleep": 3.2 * 3600}
MAY_NOT_BE_READY = ("no", "tight", "unknown")  # the values of `Ready` that put the next duty in question
SILENT_AFTER_S = 6 * 3600.0  # an agent reports at least hourly, also while its vehicle sleeps
MIN_DAYS_OF_AGES = 7  # the days with imports that are needed to learn how often a vehicle's data arrive
OVERDUE_AT_FIRST_S = 4 * 86400.0  # until then, its data are overdue no sooner than this
LATER_THAN_USUAL = 1.5  # data are overdue at this multiple of their usual age
SOFTWARE = version("cellward")
CERTIFICATE_WARNING_S = 60 * 86400.0


def is_from_logs(report: Report) -> bool:
    """Whether the vehicle is known from exports or a feed, and not from a gateway."""
    return report.silent_after_s is not None


def silent_after_s(ages_s: Sequence[float]) -> float:
    """The age at which an imported vehicle's data are overdue.

    `ages_s` has the greatest age that its figures reached on each of the latest days. Once there are enough days, the
    worst is ignored as a single outage.
    """
    if len(ages_s) < MIN_DAYS_OF_AGES:
        return max([OVERDUE_AT_FIRST_S, *(LATER_THAN_USUAL * age_s for age_s in ages_s[-1:])])
    return max(SILENT_AFTER_S, LATER_THAN_USUAL * sorted(ages_s)[-2])


def is_silent(report: Report, now: float) -> bool:
    """Whether the vehicle's next report or export is overdue."""
    return now - (report.last_contact or 0) > (report.silent_after_s or SILENT_AFTER_S)


def danger(report: Report) -> str | None:
    """Why the vehicle should be neither charged full nor discharged, or None if its cells seem safe."""
    status = report.status or {}
    hottest = recent(report.today, "cell_max_c", status.get("at", 0.0), WEEK_S if is_from_logs(report) else DAY_S)
    if hottest and hottest[0] >= RUNAWAY_C:
        return "Its cells have been dangerously hot."
    sinks = any(is_sinking(OddCell.model_validate(cell)) for cell in status.get("odd_cells") or ())
    return "One of its cells is sinking." if sinks else None


def installation_problem(vehicle: Vehicle) -> str | None:
    """What is wrong with the gateway's installation or identity, in words, or None."""
    if vehicle.gateway_conflict:
        return vehicle.gateway_conflict
    problems = (vehicle.description or {}).get("problems")
    return f"{' '.join(problems)} Have the gateway's installation checked." if problems else None


def trouble_codes(status: Status, effect: Literal["calibrate", "bar"]) -> list[str]:
    """The active trouble codes that ask for a calibration, or those that bar one, in words."""
    return [str(code) for code in status.trouble_codes or () if code.effect == effect]


def alarm_cause(status: Status) -> str:
    """Why the vehicle has raised its alarm. Older agents give no reason, because they have only one kind of alarm."""
    return status.alarm_reason or "Its discharge circuit did not switch off."


def state_of(report: Report, now: float) -> State | None:
    """What the vehicle is doing, or else why there is no fresh report. None before its first status."""
    if report.clock_off_s is not None:
        return "wrong_clock"
    if (status := report.status) is None:
        return None
    if now - (report.last_contact or 0) > FRESH_FOR_S.get(status["activity"], FRESH_FOR_S["asleep"]):
        return "offline" if not is_from_logs(report) else "overdue" if is_silent(report, now) else "awaited"
    activity: State = status["activity"]
    return "bus_fault" if "can_bus_fault" in status.get("faults", ()) else activity


def is_due_for_upgrade(vehicle: Vehicle) -> bool:
    """Whether the vehicle's agent transmits on CAN without a supervisor."""
    described = vehicle.description
    return bool(described and (described.get("advises") or not described["shadow"]) and not described.get("supervised"))


def is_lagging(vehicle: Vehicle) -> bool:
    """Whether the gateway runs a different release from the service, which is always upgraded first."""
    described = vehicle.description
    return bool(described and not is_from_logs(vehicle.report) and described.get("software") != SOFTWARE)


def having(query: Select[*tuple[Any, ...]], condition: Condition, now: float) -> Select[*tuple[Any, ...]]:
    """Restrict a query to the vehicles that meet a condition. Retired vehicles meet only "retired"."""
    query = query.where(Vehicle.retired_at.is_not(None) if condition == "retired" else Vehicle.retired_at.is_(None))
    match condition:
        case "all" | "retired":
            return query
        case "not_ready":
            return query.where(Vehicle.ready.in_(MAY_NOT_BE_READY) | Vehicle.ready.is_(None))
        case "attention":
            return query.where(Vehicle.level.in_(("act", "watch")))
        case "needs_care":
            return query.where(Vehicle.urgency > 0)
        case "silent":
            due = Report.last_contact + func.coalesce(Report.silent_after_s, SILENT_AFTER_S)
            unheard = or_(Report.last_contact.is_(None), due < now)
            return query.where(Vehicle.id.in_(select(Report.vehicle).where(unheard)))
        case "shadow":
            return query.where(Vehicle.shadow)
        case "certificate":
            return query.where(Vehicle.certificate_expires < now + CERTIFICATE_WARNING_S, ~Vehicle.revoked)
        case "lagging":
            software = Vehicle.description["software"].as_string()
            has_a_gateway = Vehicle.id.in_(select(Report.vehicle).where(Report.silent_after_s.is_(None)))
            return query.where(Vehicle.description.is_not(None), has_a_gateway, software.is_distinct_from(SOFTWARE))
        case "overdue":
            return query.where(Vehicle.full_due_at < now)


def count_vehicles(session: Session, condition: Condition, now: float, depot: str | None = None) -> int:
    query = select(func.count()).select_from(Vehicle)
    return session.scalar(having(query.where(Vehicle.depot == depot) if depot else query, condition, now)) or 0
