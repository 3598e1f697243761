"""Depots with their rules, and the vehicles that belong to them."""

import re
from typing import Literal

from pydantic import Field, PositiveFloat, ValidationError, field_validator
from sqlalchemy import select, update
from sqlalchemy.orm import Session

from cellward.errors import CellwardError, explain
from cellward.files.settings import Strict
from cellward.messages import NAME_PATTERN, Name
from cellward.monitoring.need import PERIOD_DAYS, SOC_ERROR_LIMIT
from cellward_cloud.errors import UnknownError
from cellward_cloud.forecast.calendar import Calendar
from cellward_cloud.storage.schema import Depot, Report, Vehicle

DEFAULT_DEPOT = "main"

_CLOCK = r"^([01][0-9]|2[0-3]):[0-5][0-9]$"

Policy = Literal["manual", "no-burn", "automatic"]


class Rules(Strict):
    time_zone: str = Field("UTC", max_length=80)
    region: str | None = Field(None, pattern=r"^[\w -]{2,40}$")
    policy: Policy = "manual"
    at_once: int = Field(2, ge=0, le=10**6)
    charging_kw: PositiveFloat | None = None
    """For the vehicles being calibrated, together."""
    reserve: int = Field(0, ge=0, le=10**6)
    """Vehicles that must stay out of calibrations at any time."""
    spares: int = Field(0, ge=0, le=10**6)
    """Vehicles at hand to take over the duty of one that is found discharged."""
    soc_error_limit: float = Field(SOC_ERROR_LIMIT, gt=0, le=1)
    period_days: PositiveFloat = PERIOD_DAYS
    capacity_test_days: float | None = Field(365.0, ge=90, le=3650)
    """The longest time between measurements of the capacity. None leaves them to requests."""
    full_charge_days: float | None = Field(None, ge=1, le=3650)
    """The longest time between full charges, as the maker requires."""
    no_full_charge_types: list[Name] = Field([], max_length=200)
    charger_kw: float | None = Field(None, ge=1, le=10_000)
    """Of one charger, for a vehicle that only listens and has not been seen charging."""
    balance_h: float = Field(1.0, ge=0, le=24)
    """For which such a vehicle stays plugged in at the top."""
    duty_reserve: float = Field(0.05, ge=0, le=0.5)
    """The SOC with which a vehicle must come back."""
    warranty_health: float = Field(0.7, ge=0.1, le=1)
    morning_summary: str = Field("05:00", pattern=_CLOCK)
    evening_summary: str = Field("20:00", pattern=_CLOCK)
    price_per_kwh: float = Field(0.25, ge=0, le=1e6)
    currency: str = Field("EUR", pattern=r"^[^\s\x00]{1,5}$")

    @field_validator("no_full_charge_types", mode="before")
    @classmethod
    def _empty_field(cls, given: object) -> object:
        return [] if given is None else given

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
    reconsider(session, name)
    return rules


def rules_of(session: Session, name: str) -> Rules:
    if depot := session.get(Depot, name):
        return Rules.model_validate(depot.rules)
    raise UnknownError(f'There is no depot "{name[:80]}". Make it first.')


def calendars(session: Session) -> dict[str, Calendar]:
    return {
        depot.id: Rules.model_validate(depot.rules).calendar
        for depot in session.scalars(select(Depot).order_by(Depot.id))
    }


def enrol(session: Session, name: str, now: float, depot: str = DEFAULT_DEPOT) -> Vehicle:
    """The vehicle, which joins `depot` if it is new."""
    if (vehicle := session.get(Vehicle, name)) is None:
        check_name(name, "vehicle")
        rules_of(session, depot)
        session.add(vehicle := Vehicle(id=name, depot=depot, first_seen=now, report=Report()))
        session.flush()
    return vehicle


def reconsider(session: Session, depot: str) -> None:
    """Something has changed that any of the depot's verdicts and bookings may rest on."""
    session.execute(update(Vehicle).where(Vehicle.depot == depot).values(judged_until=0.0))
    session.get_one(Depot, depot).plan_wanted = True
