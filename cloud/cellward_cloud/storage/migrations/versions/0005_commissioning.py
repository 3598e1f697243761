"""Commissioning runs, who has signed one off, and who lets an older agent discharge without one."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.add_column("bookings", sa.Column("commissioning", sa.Boolean(), nullable=False, server_default=sa.false()))
    op.add_column("vehicles", sa.Column("sign_off", sa.JSON(none_as_null=True)))
    op.add_column("vehicles", sa.Column("risk_accepted_by", sa.Text()))
