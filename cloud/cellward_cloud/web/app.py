"""Assembling the web application from its routes, middleware and error handlers."""

from importlib.metadata import version
from typing import Any, Literal

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from sqlalchemy.exc import OperationalError
from starlette.exceptions import HTTPException
from starlette.middleware.sessions import SessionMiddleware

from cellward.errors import CellwardError
from cellward_cloud.errors import ConflictError, ForbiddenError, TooOftenError, UnknownError
from cellward_cloud.identity import accounts
from cellward_cloud.storage.database import cause_of, is_disk_full
from cellward_cloud.web import assets, login
from cellward_cloud.web.api import (
    access,
    alerts,
    bookings,
    charging,
    commissioning,
    depots,
    dispatch,
    evidence,
    exports,
    imports,
    life,
    logs,
    mail,
    models,
    packs,
    runs,
    tonight,
    vehicles,
    warranty,
    webhooks,
)
from cellward_cloud.web.api.common import Done
from cellward_cloud.web.calls import Operator, Services, Viewer
from cellward_cloud.web.field_names import with_field_names
from cellward_cloud.web.guard import Guard
from cellward_cloud.web.pages import fleet, lab, night, settings
from cellward_cloud.web.rendering import render

API = "/api/v1"
_PARTS = (
    exports,
    vehicles,
    commissioning,
    life,
    logs,
    warranty,
    evidence,
    dispatch,
    alerts,
    mail,
    bookings,
    tonight,
    charging,
    models,
    packs,
    runs,
    depots,
    imports,
    webhooks,
    access,
)
API_ROUTERS = [part.router for part in _PARTS]
STATUSES = {UnknownError: 404, ConflictError: 409, ForbiddenError: 403, TooOftenError: 429}


def _explained(error: Exception) -> tuple[int, str]:
    """The HTTP status and the message for an error."""
    match error:
        case RequestValidationError():
            faults = (
                f"{'.'.join(map(str, fault['loc'][1:])) or 'body'}: {fault['msg']}" for fault in error.errors()[:5]
            )
            return 422, "; ".join(faults) + "."
        case HTTPException():
            return error.status_code, "There is nothing at this address." if error.status_code == 404 else error.detail
        case OperationalError() if is_disk_full(error):
            return 503, cause_of(error)
        case OperationalError():
            return 503, "The database cannot be reached. Try again in a moment."
        case RecursionError():
            return 422, "The request is nested too deeply."
    return next((status for kind, status in STATUSES.items() if isinstance(error, kind)), 422), str(error)


def _refuse(request: Request, error: Exception) -> Response:
    """Answer an error with a page for the console, or with JSON for the API."""
    status, detail = _explained(error)
    detail = with_field_names(detail).encode(errors="replace").decode()
    if request.method == "GET" and not request.scope["path"].startswith("/api/"):
        return render(request, "refused.html", status, problem=detail)
    return JSONResponse({"detail": detail}, status, getattr(error, "headers", None))


def make_app(services: Services) -> FastAPI:
    app = FastAPI(title="Cellward", version=version("cellward"), openapi_url=None)
    app.state.services = services
    for kind in (CellwardError, RequestValidationError, HTTPException, OperationalError, RecursionError):
        app.add_exception_handler(kind, _refuse)
    with services.database.write() as session:
        key = accounts.signing_key(session)
    app.add_middleware(Guard, services=services)
    app.add_middleware(
        SessionMiddleware,
        secret_key=key,
        session_cookie=f"cellward_{services.url.rpartition(':')[2] if services.url.count(':') > 1 else 'session'}",
        max_age=int(accounts.LIFETIMES_S["session"]),
        https_only=services.url.startswith("https:"),
    )  # cookies ignore ports, so a demo beside the real service needs a name of its own

    @app.get("/healthz")
    def healthz() -> dict[str, str]:
        """Check that the service is up and whether it reaches the broker, without a token."""
        return {"status": "ok", "broker": "connected" if services.connected() else "disconnected"}

    @app.get(f"{API}/openapi.json", include_in_schema=False)
    def openapi(call: Viewer) -> dict[str, Any]:
        """Get the OpenAPI description of this API."""
        schema = app.openapi()
        schema["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        return schema | {"security": [{"token": []}]}

    if playback := services.playback:

        @app.post(f"{API}/playback/{{action}}", include_in_schema=False)
        def pause_or_go_on(call: Operator, action: Literal["pause", "go-on"]) -> Done:
            playback.paused = action == "pause"
            return Done(message="Simulated time stands still." if playback.paused else "Simulated time goes on.")

    for router in API_ROUTERS:
        app.include_router(router, prefix=API)
    for router in (part.router for part in (login, assets, night, fleet, lab, settings)):
        app.include_router(router, include_in_schema=False)
    return app
