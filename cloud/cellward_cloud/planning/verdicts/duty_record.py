"""What was predicted for each duty the evening before, and how often that was right."""

from collections import defaultdict
from collections.abc import Sequence

from pydantic import BaseModel
from sqlalchemy import func, select
from sqlalchemy.orm import Session

from cellward.units import DAY_S
from cellward_cloud.planning.verdicts.facts import Facts
from cellward_cloud.planning.verdicts.outlook import Outlook
from cellward_cloud.storage.schema import DutyForecast, Vehicle

EVENING_S = (4 * 3600.0, 14 * 3600.0)  # the last prediction made in this period before a duty is the one that counts
SAME_DUTY_S = 3 * 3600.0  # starts that are closer than this belong to the same duty
RECORD_DAYS, SCORED_WITHIN_DAYS = 90, 5


class DutyRecord(BaseModel):
    """How the evening predictions of the last 90 days turned out."""

    duties: int
    within_need: int
    """The duties that took no more energy than the high estimate."""
    ran_short: int
    """The duties on which the estimated SOC fell below the depot's reserve."""
    warned: int
    """Those of them that had been predicted to be at risk."""
    warned_in_vain: int
    """The duties that were predicted to be at risk but did not run short, perhaps thanks to the warning."""


def update_predictions(session: Session, outlooks: Sequence[tuple[Facts, Outlook]], now: float) -> None:
    """Store the evening's prediction for each vehicle's next duty, and score those for duties that have ended."""
    names, waiting = [facts.vehicle.id for facts, _ in outlooks], defaultdict(list)
    unscored = select(DutyForecast).where(DutyForecast.vehicle.in_(names), DutyForecast.took_kwh.is_(None))
    for row in session.scalars(unscored.where(DutyForecast.start > now - SCORED_WITHIN_DAYS * DAY_S)):
        waiting[row.vehicle].append(row)
    for facts, outlook in outlooks:
        rows = waiting[facts.vehicle.id]
        _score(facts, rows)
        start = outlook.start.timestamp() if outlook.start else 0.0
        if (
            outlook.need_high_kwh is None
            or outlook.ready == "unknown"
            or not EVENING_S[0] <= start - now <= EVENING_S[1]
        ):
            continue
        if (own := next((row for row in rows if abs(row.start - start) < SAME_DUTY_S), None)) is None:
            session.add(own := DutyForecast(vehicle=facts.vehicle.id, start=start))
        own.ready, own.need_high_kwh = outlook.ready, outlook.need_high_kwh


def _score(facts: Facts, rows: Sequence[DutyForecast]) -> None:
    for row in rows:
        for duty in facts.history.duties:
            if abs(duty.start - row.start) < SAME_DUTY_S and duty.kwh is not None and duty.lowest_soc is not None:
                row.took_kwh, row.ran_short = duty.kwh, duty.lowest_soc < facts.rules.duty_reserve


def record(session: Session, now: float, depot: str | None = None, vehicle: str | None = None) -> DutyRecord:
    """Count the scored predictions of a depot, or else of one vehicle."""
    warned, short = DutyForecast.ready == "no", DutyForecast.ran_short.is_(True)
    within = DutyForecast.took_kwh <= DutyForecast.need_high_kwh
    counts = (func.count().filter(condition) for condition in (within, short, short & warned, ~short & warned))
    query = select(func.count(), *counts).select_from(DutyForecast).join(Vehicle)
    query = query.where(DutyForecast.start > now - RECORD_DAYS * DAY_S, DutyForecast.took_kwh.is_not(None))
    found = session.execute(query.where(Vehicle.depot == depot if depot else Vehicle.id == vehicle)).one()
    return DutyRecord(**dict(zip(DutyRecord.model_fields, found, strict=True)))
