import gzip
from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import func, insert, select, text

from cellward import CellwardError
from cellward_cloud.fleet import retention, statuses
from cellward_cloud.identity import accounts
from cellward_cloud.storage import backup
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.leadership import Leadership
from cellward_cloud.storage.schema import MEASURES, AuditEntry, Base, Booking, Telemetry, Trip
from tests.cloud.delivery import MEASURED, ingest
from tests.cloud.made_up_depot import DAY, NOON, status
from tests.services import eventually


@pytest.mark.filterwarnings("ignore:.*expression-based index")
def test_the_migrations_make_the_schema_that_the_code_expects(database):
    with database.engine.connect() as connection:
        differences = compare_metadata(MigrationContext.configure(connection), Base.metadata)
    assert [one for one in differences if "most_urgent" not in str(one)] == []  # SQLite does not report "descending"


def test_a_database_from_a_later_release_is_left_alone(database):
    with database.write() as session:
        session.execute(text("UPDATE alembic_version SET version_num = '9999'"))
    with pytest.raises(CellwardError, match="later Cellward"):
        Database(database.place)


def test_one_process_leads_and_another_takes_over(database):
    with closing(Database(database.place)) as other:
        first, second = Leadership(database), Leadership(other)
        assert (first.held(), second.held(), first.held()) == (True, False, True)
        first.resign()
        eventually(second.held)
        assert not first.held()
        second.resign()


@pytest.fixture
def used(office):
    depot = office(policy="automatic")
    depot.plan()
    depot.answer("done", measurements=[MEASURED])
    ingest(depot.database, "bus-0", b"\xff\0 not JSON")
    with depot.database.write() as session:
        accounts.audit(session, NOON - 9000 * DAY, "zoë", "Did something.")
    return depot.database


@pytest.mark.parametrize("into", ["sqlite", "postgresql"])
def test_a_backup_restores_whole_into_either_database(used, into, postgres, tmp_path):
    backup.write_backup(used, tmp_path / "backup")
    place = tmp_path / "new" if into == "sqlite" else postgres.new_database()
    (tmp_path / "torn").write_bytes(
        gzip.compress(gzip.decompress((tmp_path / "backup").read_bytes()).rpartition(b'{"count')[0])
    )
    with closing(Database(place, revision=None)) as restored:
        with pytest.raises(CellwardError, match="cut short"):
            backup.restore_backup(restored, tmp_path / "torn")
        assert backup.restore_backup(restored, tmp_path / "backup") > 10
        assert list(backup.dump(restored)) == list(backup.dump(used))
        with restored.write() as session:  # new rows get new numbers, and a missing value is no JSON "null"
            accounts.audit(session, NOON, "someone", "Did more.")
            assert session.scalar(text("SELECT count(*) FROM reports WHERE trend IS NULL")) == 1
        with pytest.raises(CellwardError, match="holds tables already"):
            backup.restore_backup(restored, tmp_path / "backup")


def test_one_command_moves_a_trial_to_postgresql(cellward, sqlite, postgres, tmp_path):
    with sqlite.write() as session:
        accounts.audit(session, NOON, "someone", "Did something.")
    url = postgres.new_database()
    assert cellward("cloud", "move", "--data-dir", tmp_path, "--to", url)[0] == 0
    with closing(Database(url)) as moved:
        assert list(backup.dump(moved)) == list(backup.dump(sqlite))
    assert "no cloud.db" in cellward("cloud", "backup", tmp_path / "b", "--data-dir", tmp_path / "typo")[2]


def test_old_telemetry_is_rolled_up_and_expires_but_calibrations_and_the_audit_log_stay(used):
    def rows(days_ago):
        moments = (NOON - days_ago * DAY + 60 * minute for minute in range(100))
        return [status(at, soc=0.3).model_dump(include={"at", *MEASURES}) | {"vehicle": "bus-0"} for at in moments]

    with used.write() as session:
        session.execute(insert(Telemetry), [row for days_ago in (900, 50, 40, 5) for row in rows(days_ago)])
    for _ in range(2):
        retention.tidy(used, NOON, detail_days=35, keep_days=800)
    with used.read() as session:
        old = session.execute(select(Telemetry.rolled_up, Telemetry.soc).where(Telemetry.at < NOON - 6 * DAY)).all()
        assert [tuple(row) for row in old] == [(100, pytest.approx(0.3))] * 2
        assert session.scalar(select(func.count(Telemetry.id))) == 103
        assert len(statuses.history(session, "bus-0", 0, NOON, points=10)) == 4
    retention.tidy(used, NOON + 9000 * DAY, detail_days=35, keep_days=800)
    with used.read() as session:
        counts = [
            session.scalar(select(func.count()).select_from(table)) for table in (Telemetry, Trip, Booking, AuditEntry)
        ]
    assert counts == [0, 0, 1, 1]


def test_the_options_in_a_postgresql_address_are_kept(postgres):
    with (
        Database(postgres.url() + "?options=-c%20statement_timeout%3D77000", revision=None) as opened,
        opened.read() as session,
    ):
        assert (session.scalar(text("SHOW statement_timeout")), session.scalar(text("SHOW tcp_keepalives_count"))) == (
            "77s",
            "4",
        )
