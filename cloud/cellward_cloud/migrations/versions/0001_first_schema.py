"""The first schema."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "depots",
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("rules", sa.JSON(none_as_null=True), nullable=False),
        sa.Column("planned_at", sa.Double(), nullable=False),
        sa.Column("trained_until", sa.Double(), nullable=True),
        sa.Column("training_tried_at", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_table(
        "sources",
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("depot", sa.Text(), nullable=False),
        sa.Column("kind", sa.String(length=16), nullable=False),
        sa.Column("vehicle", sa.Text(), nullable=True),
        sa.Column("url", sa.Text(), nullable=True),
        sa.Column("calendar", sa.Text(), nullable=True),
        sa.Column("fault", sa.Text(), nullable=True),
        sa.ForeignKeyConstraint(
            ["depot"],
            ["depots.id"],
        ),
        sa.PrimaryKeyConstraint("name"),
    )
    op.create_table(
        "vehicles",
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("depot", sa.Text(), nullable=False),
        sa.Column("first_seen", sa.Double(), nullable=False),
        sa.Column("last_contact", sa.Double(), nullable=True),
        sa.Column("description", sa.JSON(none_as_null=True), nullable=True),
        sa.Column("status", sa.JSON(none_as_null=True), nullable=True),
        sa.Column("trend", sa.JSON(none_as_null=True), nullable=True),
        sa.Column("in_use_since", sa.Double(), nullable=True),
        sa.Column("charging_since", sa.Double(), nullable=True),
        sa.Column("calibrated_at", sa.Double(), nullable=True),
        sa.Column("requested_by", sa.Text(), nullable=True),
        sa.Column("drift", sa.Text(), nullable=True),
        sa.Column("need", sa.Text(), nullable=True),
        sa.Column("urgency", sa.Double(), nullable=False),
        sa.Column("verdict", sa.Text(), nullable=True),
        sa.Column("failures", sa.Integer(), nullable=False),
        sa.Column("retry_after", sa.Double(), nullable=False),
        sa.Column("cleared_alarm", sa.Text(), nullable=True),
        sa.Column("revision", sa.BigInteger(), nullable=False),
        sa.Column("unpublished", sa.Boolean(), nullable=False),
        sa.ForeignKeyConstraint(
            ["depot"],
            ["depots.id"],
        ),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index(op.f("ix_vehicles_depot"), "vehicles", ["depot"], unique=False)
    op.create_index(op.f("ix_vehicles_unpublished"), "vehicles", ["unpublished"], unique=False)
    op.create_table(
        "bookings",
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("vehicle", sa.Text(), nullable=False),
        sa.Column("open_for", sa.Text(), nullable=True),
        sa.Column("state", sa.String(length=16), nullable=False),
        sa.Column("start", sa.Double(), nullable=False),
        sa.Column("ready_by", sa.Double(), nullable=False),
        sa.Column("ready_soc", sa.Double(), nullable=False),
        sa.Column("method", sa.String(length=16), nullable=False),
        sa.Column("measure_capacity", sa.Boolean(), nullable=False),
        sa.Column("need", sa.Text(), nullable=False),
        sa.Column("basis", sa.Text(), nullable=False),
        sa.Column("probability", sa.Double(), nullable=True),
        sa.Column("risk", sa.Text(), nullable=True),
        sa.Column("uses_spare", sa.Boolean(), nullable=False),
        sa.Column("needs_s", sa.Double(), nullable=False),
        sa.Column("charger_w", sa.Double(), nullable=False),
        sa.Column("burned_kwh", sa.Double(), nullable=False),
        sa.Column("stop_requested", sa.Boolean(), nullable=False),
        sa.Column("note", sa.Text(), nullable=False),
        sa.Column("record", sa.JSON(none_as_null=True), nullable=True),
        sa.ForeignKeyConstraint(
            ["vehicle"],
            ["vehicles.id"],
        ),
        sa.PrimaryKeyConstraint("id"),
        sa.UniqueConstraint("open_for"),
    )
    op.create_index(op.f("ix_bookings_state"), "bookings", ["state"], unique=False)
    op.create_index(op.f("ix_bookings_vehicle"), "bookings", ["vehicle"], unique=False)
    op.create_table(
        "charges",
        sa.Column("vehicle", sa.Text(), nullable=False),
        sa.Column("start", sa.Double(), nullable=False),
        sa.Column("end", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(
            ["vehicle"],
            ["vehicles.id"],
        ),
        sa.PrimaryKeyConstraint("vehicle", "start"),
    )
    op.create_table(
        "periods",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("source", sa.Text(), nullable=False),
        sa.Column("vehicle", sa.Text(), nullable=True),
        sa.Column("kind", sa.String(length=16), nullable=False),
        sa.Column("start", sa.Double(), nullable=False),
        sa.Column("end", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(
            ["source"],
            ["sources.name"],
        ),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index(op.f("ix_periods_source"), "periods", ["source"], unique=False)
    op.create_table(
        "streams",
        sa.Column("vehicle", sa.Text(), nullable=False),
        sa.Column("stream", sa.Text(), nullable=False),
        sa.Column("stored_up_to", sa.BigInteger(), nullable=False),
        sa.ForeignKeyConstraint(
            ["vehicle"],
            ["vehicles.id"],
        ),
        sa.PrimaryKeyConstraint("vehicle", "stream"),
    )
    op.create_table(
        "telemetry",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("vehicle", sa.Text(), nullable=False),
        sa.Column("at", sa.Double(), nullable=False),
        sa.Column("status", sa.JSON(none_as_null=True), nullable=False),
        sa.ForeignKeyConstraint(
            ["vehicle"],
            ["vehicles.id"],
        ),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("ix_telemetry_vehicle_at", "telemetry", ["vehicle", "at"], unique=False)
    op.create_table(
        "trips",
        sa.Column("vehicle", sa.Text(), nullable=False),
        sa.Column("start", sa.Double(), nullable=False),
        sa.Column("end", sa.Double(), nullable=False),
        sa.Column("distance_km", sa.Double(), nullable=True),
        sa.Column("energy_kwh", sa.Double(), nullable=True),
        sa.Column("start_soc", sa.Double(), nullable=True),
        sa.Column("end_soc", sa.Double(), nullable=True),
        sa.Column("bms_swing", sa.Double(), nullable=True),
        sa.Column("ambient_c", sa.Double(), nullable=True),
        sa.Column("mass_kg", sa.Double(), nullable=True),
        sa.Column("route", sa.Text(), nullable=True),
        sa.ForeignKeyConstraint(
            ["vehicle"],
            ["vehicles.id"],
        ),
        sa.PrimaryKeyConstraint("vehicle", "start"),
    )
    op.create_table(
        "booking_steps",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("booking", sa.Text(), nullable=False),
        sa.Column("at", sa.Double(), nullable=False),
        sa.Column("state", sa.String(length=16), nullable=False),
        sa.Column("who", sa.Text(), nullable=False),
        sa.Column("why", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(
            ["booking"],
            ["bookings.id"],
        ),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index(op.f("ix_booking_steps_booking"), "booking_steps", ["booking"], unique=False)
