"""Cell models with their SOP tables: uploaded, checked, versioned, rolled out and rolled back."""

from collections.abc import Sequence
from pathlib import Path

from sqlalchemy import select
from sqlalchemy.orm import Session

from cellward.cell import compressed
from cellward.cell.model import CellModel as Cell
from cellward.cell.model import load_cell
from cellward.cell.sop_files.table import read_sop_table
from cellward.errors import CellwardError
from cellward.estimation.estimator import Estimator
from cellward.messages import MAX_MESSAGE_BYTES
from cellward_cloud.errors import ConflictError, UnknownError
from cellward_cloud.fleet.depots import check_name
from cellward_cloud.fleet.desired_state import revise
from cellward_cloud.storage.schema import CellModel, Rollout, Vehicle


def find_model(session: Session, version: int) -> CellModel:
    if (model := session.get(CellModel, version)) is None:
        raise UnknownError(f"There is no model version {version}.")
    return model


def latest_cell(session: Session, vehicle_type: str) -> Cell | None:
    query = select(CellModel.packed).where(CellModel.vehicle_type == vehicle_type).order_by(CellModel.version.desc())
    return compressed.unpack(packed) if (packed := session.scalar(query.limit(1))) else None


def check(vehicle_type: str, base: Cell | None, model: Path | None, table: Path | None, cells: float) -> CellModel:
    """A version that is ready to be stored. A table alone goes with `base`, the type's latest model."""
    check_name(vehicle_type, "vehicle type")
    if not model and not table:
        raise CellwardError("Choose a cell model, an SOP table, or both.")
    if (cell := load_cell(model) if model else base) is None:
        raise CellwardError(f"The type {vehicle_type} has no model yet. Upload one from `cellward fit` with the table.")
    findings: list[str] = []
    if table:
        sop, findings = read_sop_table(table, cells, cell.limits)
        cell = cell.changed(sop=sop)
    elif base and base.sop and not cell.sop:
        findings.append("The version before this one has an SOP table, and this one has none.")
    if len(packed := compressed.pack(cell)) > MAX_MESSAGE_BYTES:
        raise CellwardError(f"Packed, the model has over {MAX_MESSAGE_BYTES // 1000} kB. Use a coarser SOP table.")
    try:
        Estimator(compressed.unpack(packed), initial_soc=0.5).limits()
    except (ArithmeticError, ValueError, CellwardError) as error:
        raise CellwardError(f"The estimator cannot run on this model: {error}. Fit it again.") from None
    return CellModel(
        vehicle_type=vehicle_type,
        name=cell.name[:80].replace("\0", ""),
        findings=findings,
        sop_points=len(cell.sop.points) if cell.sop else 0,
        packed=packed,
        sha256=compressed.digest(packed),
    )


def standing_rollouts(session: Session, vehicle_type: str) -> Sequence[Rollout]:
    """Latest first."""
    query = select(Rollout).where(Rollout.vehicle_type == vehicle_type, ~Rollout.rolled_back)
    return session.scalars(query.order_by(Rollout.id.desc())).all()


def assign(session: Session, vehicles: Sequence[Vehicle], now: float) -> None:
    rollouts = {name: standing_rollouts(session, name) for name in {vehicle.type for vehicle in vehicles}}
    for vehicle in vehicles:
        covering = (one for one in rollouts[vehicle.type] if one.vehicles is None or vehicle.id in one.vehicles)
        if (version := next((rollout.version for rollout in covering), None)) != vehicle.model:
            vehicle.model = version
            revise(vehicle, now)


def _of_type(session: Session, vehicle_type: str) -> Sequence[Vehicle]:
    return session.scalars(select(Vehicle).where(Vehicle.type == vehicle_type)).all()


def publish(session: Session, model: CellModel, names: list[str] | None, now: float, who: str) -> Rollout:
    """To the named vehicles, or to all of its type, now and later."""
    vehicles, standing = _of_type(session, model.vehicle_type), standing_rollouts(session, model.vehicle_type)
    if strangers := sorted(set(names or ()) - {vehicle.id for vehicle in vehicles}):
        raise ConflictError(f"Not of the type {model.vehicle_type}: {', '.join(strangers[:10])}.")
    if standing and (standing[0].version, standing[0].vehicles) == (model.version, names):
        raise ConflictError(f"{standing[0].who} has already published version {model.version} like this.")
    session.add(
        rollout := Rollout(vehicle_type=model.vehicle_type, version=model.version, vehicles=names, at=now, who=who)
    )
    session.flush()
    assign(session, vehicles, now)
    return rollout


def roll_back(session: Session, model: CellModel, now: float) -> None:
    """Each of its vehicles goes back to the version that it had before, or to its profile's own model."""
    if not (own := [one for one in standing_rollouts(session, model.vehicle_type) if one.version == model.version]):
        raise ConflictError(f"Version {model.version} is not published.")
    for rollout in own:
        rollout.rolled_back = True
    session.flush()
    assign(session, _of_type(session, model.vehicle_type), now)
