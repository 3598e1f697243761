"""The web application. It has no login, so it answers only on this machine, and only to its own page."""

from collections.abc import Awaitable, Callable
from importlib.metadata import version
from pathlib import Path

from fastapi import FastAPI, Request, Response
from fastapi.responses import JSONResponse
from fastapi.staticfiles import StaticFiles
from starlette.middleware.trustedhost import TrustedHostMiddleware

from cellward.errors import CellwardError
from cellward_cloud.bookings import UnknownError
from cellward_cloud.database import Database
from cellward_cloud.web.api import Actions, api_router
from cellward_cloud.web.page import page_router

POLICY = "default-src 'self'; frame-ancestors 'none'; form-action 'self'"


def make_app(
    database: Database,
    clock: Callable[[], float],
    plan_soon: Callable[[], None],
    connected: Callable[[], bool],
) -> FastAPI:
    app = FastAPI(
        title="Cellward",
        version=version("cellward"),
        docs_url=None,
        redoc_url=None,
        openapi_url="/api/v1/openapi.json",
    )
    app.add_middleware(TrustedHostMiddleware, allowed_hosts=["127.0.0.1", "localhost"])

    @app.middleware("http")
    async def same_origin(request: Request, call_next: Callable[[Request], Awaitable[Response]]) -> Response:
        own = f"{request.url.scheme}://{request.url.netloc}"
        if request.method != "GET" and request.headers.get("origin", own) != own:
            return JSONResponse({"detail": "Another site's page may not change anything here."}, 403)
        response = await call_next(request)
        response.headers["Content-Security-Policy"] = POLICY
        return response

    @app.exception_handler(CellwardError)
    def refused(_request: Request, error: CellwardError) -> JSONResponse:
        return JSONResponse({"detail": str(error)}, 404 if isinstance(error, UnknownError) else 409)

    @app.get("/healthz")
    def healthz() -> dict[str, str]:
        return {"status": "ok", "broker": "connected" if connected() else "disconnected"}

    actions = Actions(database, clock, plan_soon)
    app.include_router(api_router(database, actions))
    app.include_router(page_router(database, actions, clock))
    app.mount("/static", StaticFiles(directory=Path(__file__).with_name("static")))
    return app
