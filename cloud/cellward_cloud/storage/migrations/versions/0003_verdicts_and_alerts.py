"""Verdicts, battery days, alerts and e-mail, a vehicle's life, and the record of imports."""

from typing import Any

import sqlalchemy as sa
from alembic import op
from sqlalchemy import Column

from cellward_cloud.storage.names import sort_key

revision = "0003"
down_revision = "0002"

LONG_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
JSON = sa.JSON(none_as_null=True)
COUNTED = ["depot", "retired_at", "ready", "level", "urgency", "full_due_at", "judged_until", "judged_statuses", "id"]


def _columns(kind: Any, *names: str, **options: Any) -> list[Column[Any]]:
    return [Column(name, kind, **options) for name in names]


def _needed(kind: Any, *names: str) -> list[Column[Any]]:
    return _columns(kind, *names, nullable=False)


def _vehicle(**options: Any) -> Column[str]:
    return Column("vehicle", sa.Text(), sa.ForeignKey("vehicles.id"), nullable=False, **options)


def _extend_tables() -> None:
    zero = {"nullable": False, "server_default": "0"}
    for column in (
        *_columns(sa.Text(), "display_name", "no_window"),
        Column("sort_key", sa.Text(), nullable=False, server_default=""),
        *_columns(sa.Double(), "retired_at", "pack_swapped_at", "pack_known_from"),
        *_columns(sa.Double(), "judged_until", "priority", **zero),
        *_columns(sa.BigInteger(), "judged_statuses", **zero),
        *_columns(sa.String(16), "level", "ready"),
        *_columns(sa.Double(), "soc", "margin_kwh", "health", "fade", "imbalance", "concern"),
        Column("marks", JSON),
    ):
        op.add_column("vehicles", column)
    for column in (Column("today", JSON), *_columns(sa.BigInteger(), "statuses", **zero)):
        op.add_column("reports", column)
    op.add_column("trips", Column("imported", sa.Integer()))
    for name in ("ix_vehicles_most_urgent", "ix_vehicles_depot_most_urgent"):
        op.drop_index(name, "vehicles")
    op.create_index("ix_vehicles_most_urgent", "vehicles", [sa.text("priority DESC"), "sort_key"])
    op.create_index("ix_vehicles_sort_key", "vehicles", ["sort_key"])
    op.create_index("ix_vehicles_counted", "vehicles", COUNTED)
    op.create_index("ix_periods_vehicle", "periods", ["vehicle"])
    op.create_index("ix_reports_counted", "reports", ["vehicle", "statuses"])


def _make_tables() -> None:
    op.create_table("aliases", Column("name", sa.Text(), primary_key=True), _vehicle(index=True))
    op.create_table(
        "summaries", _vehicle(primary_key=True), *_needed(sa.Double(), "at"), *_needed(sa.Text(), "content")
    )
    op.create_table(
        "battery_days",
        _vehicle(primary_key=True),
        Column("day", sa.Integer(), primary_key=True, autoincrement=False),
        *_needed(sa.Double(), "capacity_ah", "capacity_low_ah", "capacity_high_ah"),
        *_columns(sa.Double(), "resistance_share", "imbalance_ah", "spread_v"),
        *_columns(sa.Double(), "cell_min_v", "cell_max_v", "cell_min_c", "cell_max_c"),
    )
    op.create_table(
        "duty_forecasts",
        _vehicle(primary_key=True),
        Column("start", sa.Double(), primary_key=True, index=True),
        *_needed(sa.String(16), "ready"),
        *_needed(sa.Double(), "need_high_kwh"),
        Column("took_kwh", sa.Double()),
        Column("ran_short", sa.Boolean()),
    )
    op.create_table(
        "alerts",
        Column("id", LONG_ID, primary_key=True),
        _vehicle(index=True),
        *_needed(sa.Text(), "kind", "text"),
        Column("open_for", sa.Text(), unique=True),
        *_needed(sa.Boolean(), "urgent"),
        *_needed(sa.Double(), "opened_at"),
        *_columns(sa.Double(), "absent_since", "acknowledged_at"),
        Column("acknowledged_by", sa.Text()),
        Column("cleared_at", sa.Double(), index=True),
    )
    op.create_table(
        "recipients",
        Column("id", sa.Integer(), primary_key=True),
        *_needed(sa.Text(), "address"),
        Column("depot", sa.Text()),
        *_needed(sa.Boolean(), "at_once", "summaries"),
        *_needed(sa.Double(), "summarised_at"),
    )
    op.create_table(
        "mails",
        Column("id", LONG_ID, primary_key=True),
        Column(
            "recipient", sa.Integer(), sa.ForeignKey("recipients.id", ondelete="CASCADE"), nullable=False, index=True
        ),
        *_needed(sa.Text(), "key", "subject", "body"),
        *_needed(sa.Double(), "at", "retry_at"),
        *_needed(sa.Integer(), "failures"),
        Column("fault", sa.Text()),
    )
    op.create_table(
        "imports",
        Column("id", sa.Integer(), primary_key=True),
        *_needed(sa.Double(), "at"),
        *_needed(sa.Text(), "who", "depot", "kind", "name"),
        *_needed(JSON, "report"),
        Column("replaced", JSON),
        Column("undone_at", sa.Double()),
    )


def upgrade() -> None:
    _extend_tables()
    _make_tables()
    connection = op.get_bind()
    if keys := [{"id": name, "key": sort_key(name)} for name in connection.scalars(sa.text("SELECT id FROM vehicles"))]:
        connection.execute(sa.text("UPDATE vehicles SET sort_key = :key, priority = urgency WHERE id = :id"), keys)
    op.execute(
        "INSERT INTO battery_days (vehicle, day, capacity_ah, capacity_low_ah, capacity_high_ah, resistance_share,"
        " cell_min_v, cell_min_c, cell_max_c)"
        " SELECT vehicle, CAST(floor(at / 86400) AS INTEGER) AS day, avg(capacity_ah), avg(capacity_low_ah),"
        " avg(capacity_high_ah), avg(resistance_share), min(cell_min_v), min(cell_c), max(cell_c)"
        " FROM telemetry WHERE vehicle IN (SELECT id FROM vehicles) AND capacity_high_ah < 1e9"
        " AND coalesce(resistance_share, 0) < 1e9 GROUP BY vehicle, day"
    )
