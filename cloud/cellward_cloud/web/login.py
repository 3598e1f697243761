"""Logging in with a password, an invitation or the demo's link."""

import re
from collections.abc import Callable
from typing import Annotated

from fastapi import APIRouter, Form, Query, Request, Response
from fastapi.responses import RedirectResponse

from cellward.errors import CellwardError
from cellward_cloud.errors import ForbiddenError, TooOftenError
from cellward_cloud.identity import accounts
from cellward_cloud.web.calls import Services
from cellward_cloud.web.guard import csrf_matches
from cellward_cloud.web.rendering import render

router = APIRouter()
Field = Annotated[str, Form()]
Next = Annotated[str, Query(alias="next")]


def _form(request: Request, invitation: str = "", status: int = 200, problem: str = "", name: str = "") -> Response:
    services: Services = request.app.state.services
    with services.database.read() as session:
        invited = accounts.find(session, "invitation", invitation, services.clock()) if invitation else None
        unused = not accounts.has_admin(session)
    if invitation and not invited:
        status, problem = 403, "This link has been used, or has expired. Ask an admin for a new one."
    return render(request, "login.html", status, invited=invited, unused=unused, problem=problem, name=name)


def _start_session(request: Request, secret: str, then: str) -> Response:
    """Log the browser in, and redirect it to `then` if that is a path on this site."""
    request.session.clear()
    request.session["secret"] = secret
    return RedirectResponse(then if re.fullmatch(r"(/[\w.-]+)+", then, re.ASCII) else "/", 303)


def _attempt_login(
    request: Request, csrf: str, name: str, invitation: str, then: str, attempt: Callable[[], str]
) -> Response:
    """Run `attempt`, which returns a session's secret. If it fails, show the form again with the cause."""
    try:
        if not csrf_matches(request, csrf):
            raise ForbiddenError("The page was out of date. Try again.")
        return _start_session(request, attempt(), then)
    except CellwardError as error:
        status = 429 if isinstance(error, TooOftenError) else 403
        return _form(request, invitation, status, str(error), name)


@router.get("/login")
def login_page(request: Request) -> Response:
    return _form(request)


@router.post("/login")
def log_in(request: Request, name: Field = "", password: Field = "", csrf: Field = "", then: Next = "/") -> Response:
    services: Services = request.app.state.services

    def attempt() -> str:
        now = services.clock()
        user = accounts.verify(services.database, name, password, request.client.host if request.client else "", now)
        with services.database.write() as session:
            accounts.audit(session, now, user, "Logged in.")
            return accounts.issue(session, "session", user, now)

    return _attempt_login(request, csrf, name, "", then, attempt)


@router.get("/login/invitation")
def invitation_page(request: Request, key: str = "-") -> Response:
    return _form(request, key)


@router.post("/login/invitation")
def accept(request: Request, key: str = "-", name: Field = "", password: Field = "", csrf: Field = "") -> Response:
    services: Services = request.app.state.services
    return _attempt_login(
        request, csrf, name, key, "/", lambda: accounts.accept(services.database, key, name, password, services.clock())
    )


@router.get("/login/link")
def follow_link(request: Request, key: str = "") -> Response:
    services: Services = request.app.state.services
    with services.database.write() as session:
        caller = accounts.identify(session, "link", key, services.clock())
        secret = accounts.issue(session, "session", caller.name, services.clock()) if caller else None
    if secret:
        return _start_session(request, secret, "/")
    return _form(request, status=403, problem="This link has expired.")
