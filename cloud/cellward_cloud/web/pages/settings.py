"""The pages under Settings."""

from contextlib import suppress
from typing import Literal, get_args
from zoneinfo import available_timezones

from fastapi import APIRouter, Response

from cellward_cloud.errors import UnknownError
from cellward_cloud.fleet.depots import rules_of
from cellward_cloud.notify.events import EventType
from cellward_cloud.web.api import access, charging, imports, mail, webhooks
from cellward_cloud.web.api.common import Offset
from cellward_cloud.web.calls import Viewer
from cellward_cloud.web.pages.depot import ROWS, chosen_depot, zones_of
from cellward_cloud.web.rendering import render

router = APIRouter()
Section = Literal[
    "depots",
    "exports",
    "calendars",
    "imports",
    "charging",
    "mail",
    "webhooks",
    "users",
    "tokens",
    "audit",
    "messages",
    "account",
]


def _link(call: Viewer, depot: str) -> charging.LinkOut | None:
    with suppress(UnknownError):
        return charging.get_link(call, depot)
    return None


@router.get("/settings")
def first_settings(call: Viewer, depot: str = "") -> Response:
    return settings(call, "depots", depot)


@router.get("/settings/{section}")
def settings(call: Viewer, section: Section, depot: str = "", offset: Offset = 0) -> Response:
    zones = zones_of(call)
    listings = {
        "calendars": imports.list_sources,
        "imports": imports.list_imports,
        "webhooks": webhooks.list_webhooks,
        "users": access.list_users,
        "tokens": access.list_tokens,
        "audit": access.list_audit,
        "messages": access.list_set_aside,
    }
    if section not in ("depots", "exports", "calendars", "imports", "account"):
        call.require("admin")
    depot = chosen_depot(call, depot, zones)
    with call.read() as session:
        rules = rules_of(session, depot)
    return render(
        call.request,
        f"settings/{section}.html",
        section=section,
        zones=zones,
        depot=depot,
        rules=rules,
        calendar=rules.calendar,
        found=listings[section](call, ROWS, offset) if section in listings else None,
        time_zones=sorted(available_timezones()) if section == "depots" else (),
        mail=mail.get_mail(call) if section == "mail" else None,
        held=access.list_held(call) if section == "tokens" else None,
        event_types=get_args(EventType),
        charging_link=_link(call, depot) if section == "charging" else None,
    )
