"""Depots with their rules, and the vehicles that belong to them."""

import re
from typing import Literal

from pydantic import Field, PositiveFloat, ValidationError
from sqlalchemy.orm import Session

from cellward.errors import CellwardError, explain
from cellward.files.settings import Strict
from cellward.messages import NAME_PATTERN
from cellward_cloud.forecast.calendar import Calendar
from cellward_cloud.schema import Depot, Vehicle

DEFAULT_DEPOT = "main"

Policy = Literal["manual", "no-burn", "automatic"]


class Rules(Strict):
    time_zone: str = "UTC"
    region: str | None = None
    policy: Policy = "manual"
    at_once: int = Field(2, ge=0)
    charging_kw: PositiveFloat | None = None
    """For the vehicles being calibrated, together."""
    reserve: int = Field(0, ge=0)
    """Vehicles that must stay out of calibrations at any time."""
    spares: int = Field(0, ge=0)
    """Vehicles at hand to take over the duty of one that is found discharged."""
    soc_error_limit: float = Field(0.05, gt=0, le=1)
    period_days: PositiveFloat = 90.0

    @property
    def calendar(self) -> Calendar:
        return Calendar(self.time_zone, self.region)


def check_name(name: str, what: str) -> None:
    if not re.fullmatch(NAME_PATTERN, name):
        raise CellwardError(f'"{name[:80]}" cannot name a {what}. Use up to 64 letters, digits, "-", "_" and ".".')


def set_rules(session: Session, name: str, changes: dict[str, object]) -> Rules:
    """Create the depot if it is new."""
    check_name(name, "depot")
    depot = session.get(Depot, name) or Depot(id=name, rules={})
    try:
        rules = Rules.model_validate(depot.rules | changes)
    except ValidationError as error:
        raise CellwardError(f"Depot {name}: {explain(error)}.") from None
    Calendar(rules.time_zone, rules.region)  # it refuses an unknown zone or region
    depot.rules = rules.model_dump()
    session.add(depot)
    session.flush()
    return rules


def rules_of(session: Session, name: str) -> Rules:
    if depot := session.get(Depot, name):
        return Rules.model_validate(depot.rules)
    if name != DEFAULT_DEPOT:
        raise CellwardError(f'There is no depot "{name}". Make it with `cellward cloud depot {name}`.')
    return set_rules(session, name, {})


def enrol(session: Session, name: str, now: float, depot: str = DEFAULT_DEPOT) -> Vehicle:
    """The vehicle, which joins `depot` if it is new."""
    if (vehicle := session.get(Vehicle, name)) is None:
        check_name(name, "vehicle")
        rules_of(session, depot)
        session.add(vehicle := Vehicle(id=name, depot=depot, first_seen=now))
        session.flush()
    return vehicle
