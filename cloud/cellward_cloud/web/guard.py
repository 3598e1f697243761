"""The middleware that checks every request before its body is read: the caller, the CSRF token and the size."""

import secrets
from urllib.parse import quote

from fastapi import HTTPException, Request, Response
from fastapi.responses import JSONResponse, RedirectResponse
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from cellward_cloud.identity import accounts
from cellward_cloud.identity.accounts import Caller
from cellward_cloud.web.calls import Services

PUBLIC = ("/healthz", "/login", "/login/invitation", "/login/link", "/login/console.css", "/login/icon.svg")
CALENDAR_FEED = "/api/v1/bookings.ics"
MAX_BODY_BYTES, MAX_UPLOAD_BYTES = 1_000_000, 50_000_000
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'; form-action 'self'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
}


def csrf_token(request: Request) -> str:
    return str(request.session.setdefault("csrf", secrets.token_urlsafe(24)))


def csrf_matches(request: Request, given: str) -> bool:
    return "csrf" in request.session and secrets.compare_digest(request.session["csrf"].encode(), given.encode())


def _refusal(status: int, detail: str) -> Response:
    return JSONResponse({"detail": detail}, status, {"WWW-Authenticate": "Bearer"} if status == 401 else None)


class Guard:
    def __init__(self, app: ASGIApp, services: Services) -> None:
        self._app, self._services = app, services

    def _identify(self, request: Request) -> Caller | None:
        scheme, _, token = request.headers.get("authorization", "").partition(" ")
        with self._services.database.read() as session:
            now = self._services.clock()
            if scheme:
                return accounts.identify(session, "token", token.strip(), now) if scheme.lower() == "bearer" else None
            # Calendar programs send no header. A token in a URL leaks easily, so only the weakest role may do that.
            if request.scope["path"] == CALENDAR_FEED and (token := request.query_params.get("token", "")):
                caller = accounts.identify(session, "token", token, now)
                return caller if caller and caller.role == "calendar" else None
            return accounts.identify(session, "session", request.session.get("secret", ""), now)

    async def _check(self, request: Request) -> Response | None:
        path, query = request.scope["path"], request.scope["query_string"]
        if path not in PUBLIC:
            request.state.caller = await run_in_threadpool(self._identify, request)
            if request.state.caller is None:
                if request.method == "GET" and not path.startswith("/api/"):
                    return RedirectResponse("/login" + f"?next={quote(path)}" * (path != "/"), 303)
                return _refusal(401, "Log in, or send an API token as “Authorization: Bearer …”.")
            by_cookie = not request.headers.get("authorization") and request.method not in ("GET", "HEAD")
            if by_cookie and not csrf_matches(request, request.headers.get("x-csrf-token", "")):
                return _refusal(403, "This page is out of date, or is not ours. Reload it.")
        return _refusal(422, "The address holds a NUL character.") if "\0" in path or b"%00" in query else None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        request, received = Request(scope), 0
        refusal = await self._check(request)
        uploads = request.headers.get("content-type", "").startswith("multipart/") and scope["path"] not in PUBLIC
        limit = MAX_UPLOAD_BYTES if uploads else MAX_BODY_BYTES
        too_large = f"The request is larger than {limit // 10**6} MB."
        if (stated := request.headers.get("content-length", "")).isdigit() and int(stated) > limit:
            refusal = refusal or _refusal(413, too_large)

        async def counting() -> Message:
            nonlocal received
            message = await receive()
            if (received := received + len(message.get("body", b""))) > limit:
                raise HTTPException(413, too_large)
            return message

        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.update(HEADERS)
                headers.setdefault("Cache-Control", "no-cache" if "etag" in headers else "no-store")
            await send(message)

        return await (refusal or self._app)(scope, counting, with_headers)
