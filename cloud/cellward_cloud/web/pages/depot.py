"""Choosing the depot that a page shows."""

from sqlalchemy import func, select

from cellward_cloud.fleet.depots import DEFAULT_DEPOT, calendars
from cellward_cloud.forecast.calendar import Calendar
from cellward_cloud.storage.schema import Vehicle
from cellward_cloud.web.calls import Call

ROWS = 50  # on one page of a list


def zones_of(call: Call) -> dict[str, Calendar]:
    """Each depot's calendar, which knows its time zone."""
    with call.read() as session:
        return calendars(session)


def chosen_depot(call: Call, asked: str, zones: dict[str, Calendar]) -> str:
    """The depot that was asked for, which the session remembers; else the last one; else one that has vehicles."""
    if asked:
        if asked in zones:
            call.request.session["depot"] = asked
        return asked
    if (last := call.request.session.get("depot")) in zones:
        return str(last)
    with call.read() as session:
        return session.scalar(select(func.min(Vehicle.depot))) or next(iter(zones), DEFAULT_DEPOT)
