"""Rendering the templates, with the words and number formats that operators see."""

from datetime import datetime
from urllib.parse import urlencode

from fastapi import Request
from fastapi.responses import HTMLResponse
from jinja2 import Environment, PackageLoader, StrictUndefined

from cellward.calibration.plan import NAMES, hours
from cellward_cloud.fleet.alerts import KINDS
from cellward_cloud.fleet.runs import RETURNING
from cellward_cloud.forecast.calendar import Calendar
from cellward_cloud.web.field_names import with_field_names
from cellward_cloud.web.guard import csrf_token

PHASES = {
    "wake": "checking the vehicle",
    "warm": "warming the cells",
    "test_charge": "testing the charger",
    "test_main": "testing the main switch",
    "test_backup": "testing the backup switch",
    "test_load": "testing the discharge circuit",
    "discharge": "discharging",
    "move": "moving energy",
    "top_up": "charging full",
    "rest": "resting",
    "level": "moving energy back",
    "equalise": "matching the packs' voltages",
    "join": "joining the packs",
    "recharge": "recharging",
    "release": "finishing",
}
STATES = {
    "proposed": "Needs approval",
    "approved": "Sent to the vehicle",
    "accepted": "Booked",
    "running": "Running",
    "done": "Done",
    "aborted": "Stopped",
    "rejected": "Rejected",
    "cancelled": "Cancelled",
    "missed": "Missed",
}
READY = {"yes": "Ready", "expected": "Expected", "tight": "Tight", "no": "At risk", "unknown": "Not known"}
ACTIVITIES = {
    "in_use": "In service",
    "parked": "Parked",
    "charging": "Charging",
    "asleep": "Asleep",
    "silent": "No data",
    "bus_fault": "Bus fault",
    "offline": "Offline",
    "wrong_clock": "Wrong clock",
    "awaited": "Awaiting data",
    "overdue": "Data overdue",
}
LIMIT_CAUSES = {
    "voltage": "The lowest cell's voltage limits the power out.",
    "current": "The rated current limits the power out.",
    "soc": "The low charge limits the power out.",
    "temperature": "The cells' temperature limits the power out.",
    "table": "The lab's SOP table limits the power out.",
}
NO_NEWS_HINTS = {
    "awaited": "Its next data are not yet due.",
    "overdue": "Its data come later than they used to. Check the portal's export or feed.",
    "silent": "Its CAN bus fell quiet while it was in use, so it is not taken for asleep.",
    "bus_fault": "Its gateway reports, but cannot hear the CAN bus. Check the adapter, the wiring and the bit rate.",
    "offline": "Its gateway does not report. Check its power, its network and its certificate.",
    "wrong_clock": "Its gateway's clock is wrong, so its messages wait. It has been told the time.",
}


def _seconds(moment: datetime | float) -> float:
    return moment.timestamp() if isinstance(moment, datetime) else moment


def _ago(moment: datetime | float | None, now: float) -> str:
    if moment is None:
        return "never"
    seconds = now - _seconds(moment)
    if seconds < 5400:
        return "just now" if seconds < 120 else f"{seconds / 60:.0f} min ago"
    return f"{seconds / 3600:.0f} h ago" if seconds < 2 * 86400 else f"{seconds / 86400:.0f} days ago"


def _local(moment: datetime | float, calendar: Calendar, form: str = "%a %H:%M") -> str:
    return calendar.local(_seconds(moment)).strftime(form)


def _percent(fraction: float | None, digits: int = 0) -> str:
    return "–" if fraction is None else f"{_points(fraction, digits)}%"


def _number(value: float | None, unit: str = "", digits: int = 0, signed: bool = False) -> str:
    """Format a figure, so that all pages write numbers alike."""
    if value is None:
        return "–"
    text = f"{round(value, digits) + 0.0:{'+' * signed},.{digits}f}".replace("-", "−")
    return f"{text}\u202f{unit}" if unit else text


def _points(fraction: float | None, digits: int = 1, signed: bool = False) -> str:
    """Format a fraction in percentage points."""
    return _number(None if fraction is None else 100 * fraction, "", digits, signed)


_TEMPLATES = Environment(
    loader=PackageLoader("cellward_cloud.web"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
)
_TEMPLATES.filters |= {"ago": _ago, "local": _local, "percent": _percent, "hours": hours, "method": NAMES.get}
_TEMPLATES.filters |= {"with_field_names": with_field_names, "number": _number, "points": _points}
_TEMPLATES.globals |= {"READY": READY, "ALERTS": {kind: title for kind, (title, _) in KINDS.items()}}
_TEMPLATES.globals |= {
    "RETURNING": RETURNING,
    "PHASES": PHASES,
    "STATES": STATES,
    "ACTIVITIES": ACTIVITIES,
    "NO_NEWS_HINTS": NO_NEWS_HINTS,
    "LIMIT_CAUSES": LIMIT_CAUSES,
}


def render(request: Request, template: str, status: int = 200, **values: object) -> HTMLResponse:
    def link(**changes: object) -> str:
        """This page's query string, with some of its parameters changed."""
        return "?" + urlencode(dict(request.query_params) | changes)

    caller = getattr(request.state, "caller", None)
    common = {"caller": caller, "csrf": csrf_token(request), "path": request.url.path, "link": link}
    services = request.app.state.services
    common |= {"now": services.clock(), "playback": services.playback}
    return HTMLResponse(_TEMPLATES.get_template(template).render(common | values), status)
