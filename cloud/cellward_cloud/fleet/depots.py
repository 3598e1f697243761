"""Depots with their rules, and the vehicles that belong to them."""

import re
from typing import Literal

from pydantic import Field, PositiveFloat, ValidationError, field_validator
from sqlalchemy import delete, func, select, update
from sqlalchemy.orm import Session

from cellward.errors import CellwardError, explain
from cellward.files.settings import Strict
from cellward.messages import NAME_PATTERN, Name
from cellward_cloud.errors import UnknownError
from cellward_cloud.forecast.calendar import Calendar
from cellward_cloud.storage.schema import Depot, Period, Report, Source, Trip, Vehicle

DEFAULT_DEPOT = "main"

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
    soc_error_limit: float = Field(0.05, gt=0, le=1)
    period_days: PositiveFloat = 90.0
    full_charge_days: float | None = Field(None, ge=1, le=3650)
    """The longest time between full charges, as the maker requires."""
    no_full_charge_types: list[Name] = Field([], max_length=200)
    charger_kw: float | None = Field(None, ge=1, le=10_000)
    """Of one charger, for a vehicle that only listens and has not been seen charging."""
    balance_h: float = Field(1.0, ge=0, le=24)
    """For which such a vehicle stays plugged in at the top."""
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


def adopt_twin(session: Session, vehicle: Vehicle) -> None:
    """Take over what was imported, before the agent first reported, under its name in another letter case."""
    unheard = (Vehicle.description.is_(None), Vehicle.certificate_expires.is_(None), Vehicle.id != vehicle.id)
    for twin in session.scalars(select(Vehicle).where(func.lower(Vehicle.id) == vehicle.id.lower(), *unheard)).all():
        if twin.report.last_contact:
            continue
        known = select(Trip.start).where(Trip.vehicle == vehicle.id)
        session.execute(delete(Trip).where(Trip.vehicle == twin.id, Trip.start.in_(known)))
        for table in (Trip, Period, Source):
            session.execute(update(table).where(table.vehicle == twin.id).values(vehicle=vehicle.id))
        vehicle.depot = vehicle.depot if vehicle.certificate_expires else twin.depot
        session.execute(delete(Report).where(Report.vehicle == twin.id))
        session.execute(delete(Vehicle).where(Vehicle.id == twin.id))
