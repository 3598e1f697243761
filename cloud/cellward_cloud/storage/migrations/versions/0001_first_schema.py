"""The first schema."""

import sqlalchemy as sa
from alembic import op
from sqlalchemy import Column

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "audit",
        Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        Column("at", sa.Double(), nullable=False),
        Column("who", sa.Text(), nullable=False),
        Column("what", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_table(
        "cell_models",
        Column("version", sa.Integer(), nullable=False),
        Column("vehicle_type", sa.Text(), nullable=False),
        Column("name", sa.Text(), nullable=False),
        Column("note", sa.Text(), nullable=False),
        Column("findings", sa.JSON(none_as_null=True), nullable=False),
        Column("sop_points", sa.Integer(), nullable=False),
        Column("parcel", sa.LargeBinary(), nullable=False),
        Column("sha256", sa.Text(), nullable=False),
        Column("uploaded_by", sa.Text(), nullable=False),
        Column("uploaded_at", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("version"),
    )
    op.create_index(op.f("ix_cell_models_vehicle_type"), "cell_models", ["vehicle_type"])
    op.create_table(
        "credentials",
        Column("id", sa.Integer(), nullable=False),
        Column("digest", sa.Text(), nullable=False),
        Column("kind", sa.String(length=16), nullable=False),
        Column("name", sa.Text(), nullable=False),
        Column("role", sa.String(length=16)),
        Column("created_at", sa.Double(), nullable=False),
        Column("expires_at", sa.Double()),
        sa.PrimaryKeyConstraint("id"),
        sa.UniqueConstraint("digest"),
    )
    op.create_table(
        "depots",
        Column("id", sa.Text(), nullable=False),
        Column("rules", sa.JSON(none_as_null=True), nullable=False),
        Column("planned_at", sa.Double(), nullable=False),
        Column("plan_wanted", sa.Boolean(), nullable=False),
        Column("trained_until", sa.Double()),
        Column("training_tried_at", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_table(
        "login_attempts",
        Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        Column("at", sa.Double(), nullable=False),
        Column("name", sa.Text(), nullable=False),
        Column("address", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index(op.f("ix_login_attempts_at"), "login_attempts", ["at"])
    op.create_table(
        "secrets",
        Column("name", sa.Text(), nullable=False),
        Column("value", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("name"),
    )
    op.create_table(
        "set_aside",
        Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        Column("at", sa.Double(), nullable=False),
        Column("vehicle", sa.Text(), nullable=False),
        Column("kind", sa.Text(), nullable=False),
        Column("reason", sa.Text(), nullable=False),
        Column("content", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_table(
        "telemetry",
        Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        Column("vehicle", sa.Text(), nullable=False),
        Column("at", sa.Double(), nullable=False),
        Column("phase", sa.Text()),
        Column("soc", sa.Double(), nullable=False),
        Column("soc_low", sa.Double(), nullable=False),
        Column("soc_high", sa.Double(), nullable=False),
        Column("bms_soc", sa.Double()),
        Column("capacity_ah", sa.Double(), nullable=False),
        Column("capacity_low_ah", sa.Double(), nullable=False),
        Column("capacity_high_ah", sa.Double(), nullable=False),
        Column("resistance_share", sa.Double()),
        Column("discharge_limit_w", sa.Double(), nullable=False),
        Column("charge_limit_w", sa.Double(), nullable=False),
        Column("cell_c", sa.Double()),
        Column("cell_min_v", sa.Double()),
        Column("rolled_up", sa.Integer()),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("ix_telemetry_vehicle_at", "telemetry", ["vehicle", "at"])
    op.create_table(
        "users",
        Column("name", sa.Text(), nullable=False),
        Column("role", sa.String(length=16), nullable=False),
        Column("password_hash", sa.Text()),
        sa.PrimaryKeyConstraint("name"),
    )
    op.create_table(
        "webhooks",
        Column("id", sa.Integer(), nullable=False),
        Column("url", sa.Text(), nullable=False),
        Column("secret", sa.Text(), nullable=False),
        Column("events", sa.JSON(none_as_null=True), nullable=False),
        Column("depot", sa.Text()),
        Column("failures", sa.Integer(), nullable=False),
        Column("retry_at", sa.Double(), nullable=False),
        Column("fault", sa.Text()),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_table(
        "notifications",
        Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        Column("webhook", sa.Integer(), nullable=False),
        Column("key", sa.Text(), nullable=False),
        Column("at", sa.Double(), nullable=False),
        Column("body", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(["webhook"], ["webhooks.id"], ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index(op.f("ix_notifications_webhook"), "notifications", ["webhook"])
    op.create_table(
        "rollouts",
        Column("id", sa.Integer(), nullable=False),
        Column("vehicle_type", sa.Text(), nullable=False),
        Column("version", sa.Integer(), nullable=False),
        Column("vehicles", sa.JSON(none_as_null=True)),
        Column("at", sa.Double(), nullable=False),
        Column("who", sa.Text(), nullable=False),
        Column("rolled_back", sa.Boolean(), nullable=False),
        sa.ForeignKeyConstraint(
            ["version"],
            ["cell_models.version"],
        ),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index(op.f("ix_rollouts_vehicle_type"), "rollouts", ["vehicle_type"])
    op.create_table(
        "sources",
        Column("name", sa.Text(), nullable=False),
        Column("depot", sa.Text(), nullable=False),
        Column("kind", sa.String(length=16), nullable=False),
        Column("vehicle", sa.Text()),
        Column("url", sa.Text()),
        Column("calendar", sa.Text()),
        Column("fault", sa.Text()),
        sa.ForeignKeyConstraint(
            ["depot"],
            ["depots.id"],
        ),
        sa.PrimaryKeyConstraint("name"),
    )
    op.create_table(
        "vehicles",
        Column("id", sa.Text(), nullable=False),
        Column("depot", sa.Text(), nullable=False),
        Column("type", sa.Text(), nullable=False),
        Column("first_seen", sa.Double(), nullable=False),
        Column("description", sa.JSON(none_as_null=True)),
        Column("shadow", sa.Boolean(), nullable=False),
        Column("calibrated_at", sa.Double()),
        Column("requested_by", sa.Text()),
        Column("drift", sa.Text()),
        Column("need", sa.Text()),
        Column("urgency", sa.Double(), nullable=False),
        Column("verdict", sa.Text()),
        Column("failures", sa.Integer(), nullable=False),
        Column("retry_after", sa.Double(), nullable=False),
        Column("cleared_alarm", sa.Text()),
        Column("model", sa.Integer()),
        Column("renewed_certificate", sa.Text()),
        Column("certificate_expires", sa.Double()),
        Column("revoked", sa.Boolean(), nullable=False),
        Column("resync", sa.BigInteger(), nullable=False),
        Column("revision", sa.BigInteger(), nullable=False),
        Column("unpublished", sa.Boolean(), nullable=False),
        sa.ForeignKeyConstraint(
            ["depot"],
            ["depots.id"],
        ),
        sa.ForeignKeyConstraint(
            ["model"],
            ["cell_models.version"],
        ),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index(op.f("ix_vehicles_certificate_expires"), "vehicles", ["certificate_expires"])
    op.create_index("ix_vehicles_depot_most_urgent", "vehicles", ["depot", sa.literal_column("urgency DESC"), "id"])
    op.create_index("ix_vehicles_most_urgent", "vehicles", [sa.literal_column("urgency DESC"), "id"])
    op.create_index(op.f("ix_vehicles_type"), "vehicles", ["type"])
    op.create_index(op.f("ix_vehicles_unpublished"), "vehicles", ["unpublished"])
    op.create_table(
        "bookings",
        Column("id", sa.Text(), nullable=False),
        Column("vehicle", sa.Text(), nullable=False),
        Column("depot", sa.Text(), nullable=False),
        Column("revision", sa.Integer(), nullable=False),
        Column("open_for", sa.Text()),
        Column("state", sa.String(length=16), nullable=False),
        Column("start", sa.Double(), nullable=False),
        Column("ready_by", sa.Double(), nullable=False),
        Column("ready_soc", sa.Double(), nullable=False),
        Column("method", sa.String(length=16), nullable=False),
        Column("measure_capacity", sa.Boolean(), nullable=False),
        Column("need", sa.Text(), nullable=False),
        Column("basis", sa.Text(), nullable=False),
        Column("probability", sa.Double()),
        Column("risk", sa.Text()),
        Column("uses_spare", sa.Boolean(), nullable=False),
        Column("needs_s", sa.Double(), nullable=False),
        Column("charger_w", sa.Double(), nullable=False),
        Column("burned_kwh", sa.Double(), nullable=False),
        Column("recharge_kwh", sa.Double(), nullable=False),
        Column("lowest_soc", sa.Double(), nullable=False),
        Column("stages", sa.JSON(none_as_null=True), nullable=False),
        Column("started_at", sa.Double()),
        Column("recharging", sa.Boolean(), nullable=False),
        Column("at_risk", sa.Text()),
        Column("stop_requested", sa.Boolean(), nullable=False),
        Column("note", sa.Text(), nullable=False),
        Column("record", sa.JSON(none_as_null=True)),
        sa.ForeignKeyConstraint(
            ["depot"],
            ["depots.id"],
        ),
        sa.ForeignKeyConstraint(
            ["vehicle"],
            ["vehicles.id"],
        ),
        sa.PrimaryKeyConstraint("id"),
        sa.UniqueConstraint("open_for"),
    )
    op.create_index("ix_bookings_depot_ready_by", "bookings", ["depot", "ready_by"])
    op.create_index(op.f("ix_bookings_state"), "bookings", ["state"])
    op.create_index(op.f("ix_bookings_stop_requested"), "bookings", ["stop_requested"])
    op.create_index(op.f("ix_bookings_vehicle"), "bookings", ["vehicle"])
    op.create_table(
        "charges",
        Column("vehicle", sa.Text(), nullable=False),
        Column("start", sa.Double(), nullable=False),
        Column("end", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(
            ["vehicle"],
            ["vehicles.id"],
        ),
        sa.PrimaryKeyConstraint("vehicle", "start"),
    )
    op.create_table(
        "periods",
        Column("id", sa.Integer(), nullable=False),
        Column("source", sa.Text(), nullable=False),
        Column("vehicle", sa.Text()),
        Column("kind", sa.String(length=16), nullable=False),
        Column("start", sa.Double(), nullable=False),
        Column("end", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(
            ["source"],
            ["sources.name"],
        ),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index(op.f("ix_periods_source"), "periods", ["source"])
    op.create_table(
        "reports",
        Column("vehicle", sa.Text(), nullable=False),
        Column("last_contact", sa.Double()),
        Column("streams", sa.JSON(none_as_null=True)),
        Column("status", sa.JSON(none_as_null=True)),
        Column("trend", sa.JSON(none_as_null=True)),
        Column("in_use_since", sa.Double()),
        Column("charging_since", sa.Double()),
        sa.ForeignKeyConstraint(
            ["vehicle"],
            ["vehicles.id"],
        ),
        sa.PrimaryKeyConstraint("vehicle"),
    )
    op.create_table(
        "trips",
        Column("vehicle", sa.Text(), nullable=False),
        Column("start", sa.Double(), nullable=False),
        Column("end", sa.Double(), nullable=False),
        Column("distance_km", sa.Double()),
        Column("energy_kwh", sa.Double()),
        Column("start_soc", sa.Double()),
        Column("end_soc", sa.Double()),
        Column("bms_swing", sa.Double()),
        Column("ambient_c", sa.Double()),
        Column("mass_kg", sa.Double()),
        Column("route", sa.Text()),
        sa.ForeignKeyConstraint(
            ["vehicle"],
            ["vehicles.id"],
        ),
        sa.PrimaryKeyConstraint("vehicle", "start"),
    )
    op.create_table(
        "booking_steps",
        Column("id", sa.Integer(), nullable=False),
        Column("booking", sa.Text(), nullable=False),
        Column("at", sa.Double(), nullable=False),
        Column("state", sa.String(length=16), nullable=False),
        Column("who", sa.Text(), nullable=False),
        Column("why", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(
            ["booking"],
            ["bookings.id"],
        ),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index(op.f("ix_booking_steps_booking"), "booking_steps", ["booking"])
    op.execute(
        "INSERT INTO depots (id, rules, planned_at, plan_wanted, training_tried_at) VALUES ('main', '{}', 0, false, 0)"
    )
