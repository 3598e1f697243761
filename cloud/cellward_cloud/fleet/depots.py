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
    """A depot's rules for planning calibrations, judging vehicles and sending summaries."""

    time_zone: str = Field("UTC", max_length=80)
    """The depot's time zone, like `Europe/Berlin`."""
    region: str | None = Field(None, pattern=r"^[\w -]{2,40}$")
    """The country or state whose public holidays count, like `DE` or `DE-BY`. By default, the time zone's country."""
    policy: Policy = "manual"
    """Which proposals are approved without an operator.

    `manual` approves none, `no-burn` all except discharges, and `automatic` those too. A proposal with a risk always
    needs an operator.
    """
    at_once: int = Field(2, ge=0, le=10**6)
    """How many bookings may overlap. Full charges count too, so raise it for a large fleet."""
    charging_kw: PositiveFloat | None = None
    """The limit on the total charging power of overlapping bookings, in kW. By default there is none."""
    reserve: int = Field(0, ge=0, le=10**6)
    """How many vehicles must stay free of calibrations at any time.

    Only vehicles that have reported or been driven in the last two weeks count.
    """
    spares: int = Field(0, ge=0, le=10**6)
    """How many vehicles are at hand to take over the duty of one that a calibration has left too low."""
    soc_error_limit: float = Field(SOC_ERROR_LIMIT, gt=0, le=1)
    """The expected error of the displayed SOC at which a calibration is needed, as a fraction: 0.03 is 3 points.

    A depot that was made with release 0.2.0 or earlier keeps its limit of 0.05 until you change it.
    """
    period_days: PositiveFloat = PERIOD_DAYS
    """The longest time without a calibration or a full charge, in days."""
    capacity_test_days: float | None = Field(365.0, ge=90, le=3650)
    """The longest time between measurements of the capacity, in days.

    If it is empty, or 0 on the command line, the capacity is tested only on request.
    """
    full_charge_days: float | None = Field(None, ge=1, le=3650)
    """The longest time between full charges, in days, if the maker requires one.

    A full charge is booked a day and a half ahead, and the fleet's list shows who is overdue. It applies to every
    vehicle that can be charged full.
    """
    no_full_charge_types: list[Name] = Field([], max_length=200)
    """The vehicle types for which no full charge is booked, whatever the need."""
    charger_kw: float | None = Field(None, ge=1, le=10_000)
    """One charger's power in kW, for planning the full charge of a listen-only vehicle.

    It is used until the vehicle has been seen to charge for 20 minutes, after which the median of its last seven
    charges counts. `charger_w` in its profile, with `charge_source = "plug"`, overrides both.
    """
    balance_h: float = Field(1.0, ge=0, le=24)
    """How many hours a listen-only vehicle stays plugged in once full, to balance its cells."""
    duty_reserve: float = Field(0.05, ge=0, le=0.5)
    """The SOC with which a vehicle must come back from a duty, as a fraction."""
    warranty_health: float = Field(0.7, ge=0.1, le=1)
    """The warranty's threshold, as a fraction of the nameplate capacity. A vehicle's profile can state its own."""
    morning_summary: str = Field("05:00", pattern=_CLOCK)
    """The local time, as HH:MM, at which the morning's summary is e-mailed."""
    evening_summary: str = Field("20:00", pattern=_CLOCK)
    """The local time, as HH:MM, at which the evening's summary is e-mailed."""
    price_per_kwh: float = Field(0.25, ge=0, le=1e6)
    """The price of one kWh, for the cost of the energy that calibrations dissipate."""
    currency: str = Field("EUR", pattern=r"^[^\s\x00]{1,5}$")
    """The currency of that price."""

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
    """Change some of a depot's rules, and create the depot if it is new."""
    check_name(name, "depot")
    depot = session.get(Depot, name) or Depot(id=name, rules={})
    try:
        rules = Rules.model_validate(depot.rules | changes)
    except ValidationError as error:
        raise CellwardError(f"Depot {name}: {explain(error)}.") from None
    Calendar(rules.time_zone, rules.region)  # raises an error for an unknown zone or region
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
    """Return the vehicle of this name, and create it in `depot` if it is new."""
    if (vehicle := session.get(Vehicle, name)) is None:
        check_name(name, "vehicle")
        rules_of(session, depot)
        session.add(vehicle := Vehicle(id=name, depot=depot, first_seen=now, report=Report()))
        session.flush()
    return vehicle


def reconsider(session: Session, depot: str) -> None:
    """Expire the depot's cached verdicts and ask for a round of planning, after a change that may affect them."""
    session.execute(update(Vehicle).where(Vehicle.depot == depot).values(judged_until=0.0))
    session.get_one(Depot, depot).plan_wanted = True
