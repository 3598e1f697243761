"""Full charges that the depot carries out, the link to its charging system, and the track record."""

import sqlalchemy as sa
from alembic import op
from sqlalchemy import Column

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.add_column("vehicles", Column("full_at", sa.Double()))
    op.add_column("vehicles", Column("full_due_at", sa.Double()))
    op.add_column("vehicles", Column("bms_corrected", sa.Boolean()))
    for flag in ("full_charge_barred", "by_depot"):
        op.add_column("bookings", Column(flag, sa.Boolean(), nullable=False, server_default=sa.false()))
    op.add_column("bookings", Column("request", sa.String(length=16)))
    op.add_column("bookings", Column("by_hand", sa.Text()))
    op.execute(
        "UPDATE bookings SET by_depot = TRUE"
        " WHERE method = 'charge' AND open_for IN (SELECT id FROM vehicles WHERE shadow)"
    )
    op.execute(
        "UPDATE vehicles SET full_at = calibrated_at WHERE 'charge' = (SELECT method FROM bookings"
        " WHERE vehicle = vehicles.id AND state = 'done' ORDER BY start DESC LIMIT 1)"
    )
    op.create_table(
        "anchors",
        Column("vehicle", sa.Text(), sa.ForeignKey("vehicles.id"), primary_key=True),
        Column("at", sa.Double(), primary_key=True),
        Column("pack", sa.BigInteger(), primary_key=True),
        Column("kind", sa.Text(), nullable=False),
        *(
            Column(n, sa.Double(), nullable=False)
            for n in ("soc", "error", "foretold", "foretold_low", "foretold_high")
        ),
        Column("bms_soc", sa.Double()),
        Column("held", sa.Boolean(), nullable=False),
    )
    op.create_table(
        "charging_links",
        Column("depot", sa.Text(), sa.ForeignKey("depots.id"), primary_key=True),
        Column("settings", sa.JSON(none_as_null=True), nullable=False),
        Column("heard_at", sa.Double()),
        Column("fault", sa.Text()),
        Column("strangers", sa.JSON(none_as_null=True), nullable=False),
    )
    op.create_table(
        "plugs",
        Column("depot", sa.Text(), sa.ForeignKey("charging_links.depot", ondelete="CASCADE"), primary_key=True),
        Column("vehicle", sa.Text(), primary_key=True),
        Column("point", sa.Text(), nullable=False),
        Column("status", sa.Text()),
        Column("ends_at", sa.Double()),
        Column("held_by", sa.Text()),
    )
