"""64 bits for each counter that a machine drives, and a vehicle's wrong clock."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.add_column("reports", sa.Column("clock_off_s", sa.Double()))
    if op.get_bind().dialect.name == "postgresql":  # SQLite's keys have 64 bits anyway
        for table in ("periods", "booking_steps", "credentials"):
            op.alter_column(table, "id", type_=sa.BigInteger())
            op.execute(f"ALTER SEQUENCE {table}_id_seq AS bigint")
