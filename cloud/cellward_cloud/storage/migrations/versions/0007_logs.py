"""Vehicles that are known from exports or a feed, and each pack's record for its warranty."""

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"

JSON = sa.JSON(none_as_null=True)


def _of_a_vehicle(table: str) -> sa.Column[str]:
    return sa.Column("vehicle", sa.Text(), sa.ForeignKey(table), primary_key=True)


def upgrade() -> None:
    op.add_column("depots", sa.Column("log_profiles", JSON))
    op.add_column("reports", sa.Column("silent_after_s", sa.Double()))
    op.add_column("vehicles", sa.Column("pack", JSON))
    op.create_table(
        "log_vehicles",
        _of_a_vehicle("vehicles.id"),
        sa.Column("profile", JSON, nullable=False),
        sa.Column("version", sa.BigInteger(), nullable=False),
        sa.Column("is_behind", sa.Boolean(), nullable=False, index=True),
        sa.Column("leased_until", sa.Double(), nullable=False),
        sa.Column("worked_at", sa.Double(), nullable=False),
        sa.Column("fault", sa.Text()),
        sa.Column("kept_from", sa.Double(), nullable=False),
        sa.Column("gateway_from", sa.Double()),
        sa.Column("ages", JSON, nullable=False),
    )
    op.create_table(
        "log_days",
        _of_a_vehicle("log_vehicles.vehicle"),
        sa.Column("day", sa.Integer(), primary_key=True, autoincrement=False),
        sa.Column("source", sa.Integer(), primary_key=True, autoincrement=False, index=True),
        sa.Column("content", sa.LargeBinary(), nullable=False),
    )
    op.create_table(
        "log_checkpoints",
        _of_a_vehicle("log_vehicles.vehicle"),
        sa.Column("until", sa.Double(), primary_key=True),
        sa.Column("state", sa.LargeBinary(), nullable=False),
        sa.Column("carried", JSON, nullable=False),
    )
    op.create_table(
        "log_jobs",
        sa.Column("id", sa.Integer(), sa.ForeignKey("imports.id"), primary_key=True, autoincrement=False),
        sa.Column("request", JSON, nullable=False),
        sa.Column("leased_until", sa.Double(), nullable=False),
        sa.Column("tries", sa.Integer(), nullable=False),
    )
    op.create_table(
        "log_files",
        sa.Column("id", sa.Integer(), primary_key=True),
        sa.Column("job", sa.Integer(), sa.ForeignKey("log_jobs.id", ondelete="CASCADE"), nullable=False, index=True),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("content", sa.LargeBinary(), nullable=False),
    )
    op.create_table(
        "watched_files",
        sa.Column("path", sa.Text(), primary_key=True),
        sa.Column("stamp", sa.Text(), nullable=False),
    )
