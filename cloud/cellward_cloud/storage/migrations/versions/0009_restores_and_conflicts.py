"""What a restore holds back, gateways in conflict, refused mail, and evidence of balancing."""

import sqlalchemy as sa
from alembic import op

revision = "0009"
down_revision = "0008"


def upgrade() -> None:
    for table in ("credentials", "vehicles"):
        op.add_column(table, sa.Column("held", sa.Boolean(), nullable=False, server_default=sa.false()))
    op.add_column("vehicles", sa.Column("gateway_conflict", sa.Text()))
    op.add_column("vehicles", sa.Column("gateway_overlaps", sa.JSON(none_as_null=True)))
    op.add_column("reports", sa.Column("odometer_km", sa.Double()))
    op.add_column("reports", sa.Column("odometer_at", sa.Double()))
    op.add_column("recipients", sa.Column("refusal", sa.Text()))
    op.add_column("charging_links", sa.Column("unnamed", sa.Integer(), nullable=False, server_default="0"))
    op.add_column("plugs", sa.Column("balancing", sa.Boolean()))
    op.add_column("bookings", sa.Column("seen_balancing", sa.Boolean(), nullable=False, server_default=sa.false()))
    op.add_column("bookings", sa.Column("balanced_at", sa.Double()))
