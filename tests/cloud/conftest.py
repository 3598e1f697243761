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
    place = tmp_path if request.param == "sqlite" else request.getfixturevalue("postgres").new_database()
    with closing(Database(place)) as opened:
        yield opened


@pytest.fixture
def office(database, tmp_path):
    return lambda **rules: OfflineDepot(database, tmp_path, **rules)


@pytest.fixture
def evening(office):
    return Evening(office())
