"""Capacity tests, and the prior that the vehicles of a type share."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    op.add_column("vehicles", sa.Column("capacity_requested", sa.Boolean(), nullable=False, server_default=sa.false()))
    op.add_column("vehicles", sa.Column("capacity_tested_at", sa.Double()))
    op.add_column("vehicles", sa.Column("type_prior", sa.JSON(none_as_null=True)))
