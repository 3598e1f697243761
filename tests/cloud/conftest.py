from contextlib import closing

import pytest

from cellward_cloud.storage.database import Database
from tests.cloud.delivery import OfflineDepot
from tests.cloud.verdicts.evening import Evening


@pytest.fixture
def sqlite(tmp_path):
    with closing(Database(tmp_path)) as opened:
        yield opened


@pytest.fixture(params=["sqlite", "postgresql"])
def database(request, tmp_path):
    postgres = request.getfixturevalue("postgres") if request.param == "postgresql" else None
    with closing(Database(place := postgres.new_database() if postgres else tmp_path)) as opened:
        yield opened
    if postgres:
        postgres.drop(place)


@pytest.fixture
def office(database, tmp_path):
    return lambda **rules: OfflineDepot(database, tmp_path, **rules)


@pytest.fixture
def evening(office):
    return Evening(office())
