"""Whether a vehicle has passed its commissioning run, and who has signed it off or accepted the risk of having none."""

from cellward.calibration.plan import Plan, Situation, plan_for
from cellward.messages import Commissioning, Description
from cellward_cloud.errors import ConflictError
from cellward_cloud.fleet.vehicle_life import label
from cellward_cloud.storage.schema import Vehicle

OLDER_AGENT = (
    "its gateway's software is too old to be commissioned "
    "(upgrade it, or have an admin accept the risk on its commissioning page)"
)
NOT_PASSED = "it has not passed a commissioning run"
LOW_SOC = 0.3  # with MILD_C, the easiest night on which a vehicle's load could be of use
MILD_C = 20.0


def record_of(vehicle: Vehicle) -> Commissioning | None:
    found = (vehicle.description or {}).get("commissioning")
    return Commissioning.model_validate(found) if found else None


def has_passed(vehicle: Vehicle) -> bool:
    record = record_of(vehicle)
    return bool(record and record.passed)


def is_older_agent(vehicle: Vehicle) -> bool:
    """Whether the vehicle's agent commands calibrations, but is from a release that has no commissioning."""
    return bool(vehicle.description and not vehicle.shadow and not vehicle.description.get("can_commission"))


def load_bar(vehicle: Vehicle) -> str | None:
    """Why the vehicle may be neither discharged nor kept from its charger, or None if it may."""
    if is_older_agent(vehicle):
        return None if vehicle.risk_accepted_by else OLDER_AGENT
    return None if has_passed(vehicle) else NOT_PASSED


def is_due(vehicle: Vehicle) -> bool:
    """Whether the vehicle needs a commissioning run.

    It does if it has passed none, and has a discharge circuit or converter that could calibrate it at least on a mild
    night when it comes back low.
    """
    if vehicle.shadow or not vehicle.description or is_older_agent(vehicle) or has_passed(vehicle):
        return False
    described = Description.model_validate(vehicle.description)
    easy = Situation(described.battery, described.abilities, LOW_SOC, LOW_SOC, LOW_SOC, MILD_C, MILD_C)
    return any(isinstance(plan_for(method, easy), Plan) for method in ("transfer", "discharge"))


def signed_off(vehicle: Vehicle) -> tuple[str, float] | None:
    """Who signed off the latest commissioning record and when, or None if nobody has."""
    record, signed = record_of(vehicle), vehicle.sign_off
    return (signed["by"], signed["at"]) if record and signed and signed["of"] == record.at else None


def sign_off(vehicle: Vehicle, of: float, now: float, who: str) -> None:
    """Sign off the vehicle's commissioning record. `of` is the time of the record that the user has read."""
    if (record := record_of(vehicle)) is None or not record.passed:
        raise ConflictError(f"{label(vehicle)} has no commissioning run that has passed and still holds.")
    if abs(record.at - of) > 1:
        raise ConflictError(f"{label(vehicle)} has been commissioned again meanwhile. Read the new record first.")
    if signed := signed_off(vehicle):
        raise ConflictError(f"{signed[0]} has already signed it off.")
    vehicle.sign_off = {"by": who, "at": now, "of": record.at}


def accept_risk(vehicle: Vehicle, who: str | None) -> None:
    """Allow discharges by an agent that is too old to be commissioned. With `who` as None, forbid them again."""
    if who and not is_older_agent(vehicle):
        raise ConflictError(
            f"{label(vehicle)} has no older gateway that commands calibrations, so there is no such risk."
        )
    vehicle.risk_accepted_by, vehicle.judged_until, vehicle.no_window = who, 0.0, None
