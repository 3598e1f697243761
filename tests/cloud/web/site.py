"""The web application on a database, without a network."""

import re

from fastapi.routing import APIRoute
from starlette.testclient import TestClient

from cellward.mqtt import Broker
from cellward_cloud.charging.connection import probe
from cellward_cloud.identity import accounts
from cellward_cloud.web.app import make_app
from cellward_cloud.web.calls import Needs, Services
from tests.cloud.made_up_depot import NOON

PASSWORD = "correct horse"


class Site:
    def __init__(self, database):
        self.database, self.now = database, NOON
        self.app = make_app(
            Services(database, lambda: self.now, "http://testserver", Broker(), lambda: None, lambda: True, probe)
        )

    def token(self, role):
        with self.database.write() as session:
            return accounts.issue(session, "token", role, self.now, role)

    def client(self, role=None):
        headers = {"Authorization": f"Bearer {self.token(role)}"} if role else {}
        return TestClient(self.app, headers=headers, follow_redirects=False)


def add_user(database, name, role):
    with database.write() as session:
        accounts.add_user(session, name, role).password_hash = accounts.hashed(PASSWORD)


def csrf_of(client, path="/login"):
    return re.search(r'name="csrf" content="(.+?)"', client.get(path).text)[1]


def log_in(client, name, password=PASSWORD, path="/login"):
    return client.post(path, data={"name": name, "password": password, "csrf": csrf_of(client)})


def routes(holder, prefix=""):
    """Every route as method, path and rules, whichever router holds it."""
    for route in holder.routes:
        if included := getattr(route, "original_router", None):
            yield from routes(included, prefix + route.include_context.prefix)
        else:
            assert isinstance(route, APIRoute), "a mount has no rule"
            rules = [one.call.role for one in route.dependant.dependencies if isinstance(one.call, Needs)]
            yield from ((method, prefix + route.path, rules) for method in route.methods)
