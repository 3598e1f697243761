"""The packs that a vehicle has had, and what a roster says that a duty takes."""

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"

JSON = sa.JSON(none_as_null=True)


def upgrade() -> None:
    op.add_column("periods", sa.Column("energy_kwh", sa.Double()))
    op.add_column("periods", sa.Column("distance_km", sa.Double()))
    packs = op.create_table(
        "past_packs",
        sa.Column("id", sa.Integer(), primary_key=True),
        sa.Column("vehicle", sa.Text(), sa.ForeignKey("vehicles.id"), nullable=False, index=True),
        sa.Column("removed_at", sa.Double(), nullable=False),
        sa.Column("new_capacity_ah", sa.Double()),
        sa.Column("last_day", JSON),
        sa.Column("kept", JSON, nullable=False),
    )
    # Earlier releases kept only the latest swap, so all the time before it counts as one pack's.
    vehicles = sa.table("vehicles", sa.column("id"), sa.column("pack_swapped_at"), sa.column("description", JSON))
    swapped = op.get_bind().execute(sa.select(vehicles).where(vehicles.c.pack_swapped_at.is_not(None)))
    rows = [
        {"vehicle": name, "removed_at": at, "new_capacity_ah": (described or {}).get("new_capacity_ah"), "kept": {}}
        for name, at, described in swapped
    ]
    op.bulk_insert(packs, rows)
