import re

import pytest
from sqlalchemy import select

from cellward_cloud.identity import accounts
from cellward_cloud.storage import backup
from cellward_cloud.storage.schema import AuditEntry
from cellward_cloud.web.guard import PUBLIC
from tests.cloud.made_up_depot import DAY
from tests.cloud.web.site import PASSWORD, Site, add_user, csrf_of, log_in, routes


@pytest.fixture
def site(sqlite):
    add_user(sqlite, "admin", "admin")
    return Site(sqlite)


def least_role(method, path):
    """Said here again, so that a route cannot vouch for itself."""
    if path == "/bookings.ics":
        return "calendar"
    if method == "GET":
        return (
            "admin"
            if re.match("/(users|tokens|held|audit|set-aside|webhooks|mail|.*/charging-link)", path)
            else "viewer"
        )
    daily = r"/bookings/.*|/vehicles/.*/(request.*|clear-alarm)|/depots/.*/(approve-all|trips|rosters|calendars|logs)"
    daily += "|/sources"
    daily += (
        r"|/vehicles/.*/(name|pack|pack-swap|pack-swap/undo|trips/remove|commissioning/sign-off)|/alerts/.*|/imports/.*"
    )
    return "viewer" if path.startswith("/me/") else "operator" if re.fullmatch(daily, path) else "admin"


def test_every_route_has_an_access_rule_and_obeys_it(site):
    clients, found = {role: site.client(role) for role in (None, *accounts.ROLES)}, list(routes(site.app))
    assert len(found) > 55
    assert {path for _, path, rules in found if not rules} == set(PUBLIC)
    assert all(path == "/healthz" or path.startswith("/login") for path in PUBLIC)
    for method, path, rules in (route for route in found if route[2]):
        address = re.sub(r"\{\w+\}", "1", path)
        assert clients[None].request(method, address).status_code == (401 if path.startswith("/api") else 303), path
        for role in accounts.ROLES[: accounts.ROLES.index(rules[0])]:
            assert clients[role].request(method, address).status_code == 403, (path, role)
        assert rules == [least_role(method, path.removeprefix("/api/v1"))], path


def test_a_session_needs_its_csrf_token_expires_and_ends_with_the_logout(site):
    client, change = site.client(), {"url": "/api/v1/depots/main", "json": {"spares": 2}}
    assert client.post("/login", data={"name": "admin", "password": PASSWORD}).status_code == 403
    assert log_in(client, " Admin", path="/login?next=//elsewhere.example").headers["location"] == "/"
    assert client.patch(**change).status_code == 403
    headers, stolen = {"X-CSRF-Token": csrf_of(client, "/")}, site.client()
    assert client.patch(**change, headers=headers).status_code == 200
    assert "default-src 'self'" in client.get("/").headers["content-security-policy"]
    stolen.cookies = dict(client.cookies)
    site.now += 8 * DAY
    assert client.get("/api/v1/me").status_code == 401
    site.now -= 8 * DAY
    assert stolen.get("/api/v1/me").status_code == 200
    client.post("/api/v1/me/log-out", headers=headers)
    assert stolen.get("/api/v1/me").status_code == 401
    with site.database.read() as session:
        assert "spares to 2" in session.scalars(select(AuditEntry.what)).all()[-1]


def test_guessing_passwords_is_slowed_down(site):
    client = site.client()
    assert [log_in(client, "admin", "wrong").status_code for _ in range(6)] == [403] * 5 + [429]
    assert log_in(client, "admin").status_code == 429
    site.now += 1000
    assert log_in(client, "admin").status_code == 303


def test_an_invitation_works_once_and_no_secret_is_stored_as_it_is(site):
    admin, guest = site.client("admin"), site.client()
    link = admin.post("/api/v1/users", json={"name": "Night.Shift", "role": "operator"}).json()["secret"]
    assert "from 10 to 200 characters" in log_in(guest, "", "short", link).text
    assert [log_in(guest, "", path=link).status_code for _ in range(2)] == [303, 403]
    assert guest.get("/api/v1/me").json()["role"] == "operator"
    token = admin.post("/api/v1/tokens", json={"name": "script", "role": "viewer"}).json()["secret"]
    everything = str(list(backup.dump(site.database)))
    assert not any(secret in everything for secret in (token, PASSWORD, link.partition("=")[2]))
    admin.delete("/api/v1/users/night.shift")
    assert guest.get("/api/v1/me").status_code == 401
    assert "only admin" in admin.put("/api/v1/users/admin/role", json={"role": "viewer"}).json()["detail"]


def test_a_token_can_be_revoked_and_only_a_calendars_may_stand_in_an_address(site):
    admin, viewer, anyone = site.client("admin"), site.client("viewer"), site.client()
    feed = admin.post("/api/v1/tokens", json={"name": "wall", "role": "calendar"}).json()["secret"]
    assert anyone.get(feed).text.startswith("BEGIN:VCALENDAR")
    assert anyone.get("/api/v1/bookings.ics", params={"token": site.token("admin")}).status_code == 401
    assert anyone.get(feed.replace("bookings.ics", "vehicles")).status_code == 401
    number = next(token["id"] for token in admin.get("/api/v1/tokens").json()["items"] if token["name"] == "viewer")
    assert viewer.get("/api/v1/me").status_code == 200
    admin.delete(f"/api/v1/tokens/{number}")
    assert viewer.get("/api/v1/me").status_code == 401


def test_large_and_deep_requests_are_refused(site):
    admin, as_json = site.client("admin"), {"Content-Type": "application/json"}
    assert admin.post("/api/v1/models", files={"sop_table": bytes(51 * 10**6)}).status_code == 413
    assert admin.post("/api/v1/tokens", content=iter([b" " * 10**6] * 2), headers=as_json).status_code == 413
    assert admin.post("/api/v1/tokens", content=b"[" * 10**5, headers=as_json).status_code in (400, 422)
