"""Cell models with their SOP tables: uploaded, checked, versioned, rolled out and rolled back."""

from collections.abc import Sequence
from pathlib import Path

from sqlalchemy import select
from sqlalchemy.orm import Session

from cellward.cell import compressed
from cellward.cell.compressed import TableOnly
from cellward.cell.model import CellModel as Cell
from cellward.cell.model import load_cell
from cellward.cell.sop import SopTable
from cellward.cell.sop_files.table import read_sop_table
from cellward.errors import CellwardError
from cellward.estimation.estimator import Estimator
from cellward.messages import MAX_MESSAGE_BYTES, Description
from cellward_cloud.errors import ConflictError, UnknownError
from cellward_cloud.fleet.depots import check_name
from cellward_cloud.fleet.desired_state import revise
from cellward_cloud.fleet.power_preview import pack_with, refuse_implausible_table
from cellward_cloud.storage.schema import CellModel, Rollout, Vehicle


def find_model(session: Session, version: int) -> CellModel:
    if (model := session.get(CellModel, version)) is None:
        raise UnknownError(f"There is no model version {version}.")
    return model


def base_of(session: Session, vehicle_type: str) -> Cell | Description | None:
    """What an SOP table that is uploaded without a model is combined with.

    That is the type's latest version if it is a whole model, or else the description of a vehicle whose agent accepts a
    table alone.
    """
    query = select(CellModel.packed).where(CellModel.vehicle_type == vehicle_type).order_by(CellModel.version.desc())
    if (packed := session.scalar(query.limit(1))) and isinstance(latest := compressed.content_of(packed), Cell):
        return latest
    descriptions = session.scalars(select(Vehicle.description).filter_by(type=vehicle_type, retired_at=None))
    return next((Description.model_validate(one) for one in descriptions if one and one.get("ratings")), None)


def _with_table(base: Cell | Description, sop: SopTable, cell_ah: float | None) -> Cell | TableOnly:
    """Add an SOP table to its base, and refuse it if its power is implausible for that cell."""
    if isinstance(base, Cell):
        cell = TableOnly(capacity_ah=cell_ah or base.capacity_ah, sop=sop).added_to(base)
        refuse_implausible_table(cell)
        return cell
    assert base.ratings
    table = TableOnly(capacity_ah=cell_ah or base.ratings.cell_ah, sop=sop)
    refuse_implausible_table(pack_with(table, base).cell)
    return table


def check(
    vehicle_type: str,
    base: Cell | Description | None,
    model: Path | None,
    table: Path | None,
    cells: float,
    cell_ah: float | None = None,
) -> CellModel:
    """Validate an uploaded cell model, SOP table or both, and return the version to store.

    `cells` is the number of cells that the table's power is for. `cell_ah` is the capacity of the measured cell, if
    that differs from the model's.
    """
    check_name(vehicle_type, "vehicle type")
    content: Cell | TableOnly
    findings: list[str] = []
    if table:
        if (partner := load_cell(model) if model else base) is None:
            raise CellwardError(
                f"The type {vehicle_type} has no model yet, and no gateway of that type takes a table alone. "
                "Check the type's name, or upload a model from `cellward fit` with the table."
            )
        sop, findings = read_sop_table(table, cells)
        content = _with_table(partner, sop, cell_ah)
    elif model:
        refuse_implausible_table(content := load_cell(model))
        if isinstance(base, Cell) and base.sop and not content.sop:
            findings.append("The version before this one has an SOP table, and this one has none.")
    else:
        raise CellwardError("Choose a cell model, an SOP table, or both.")
    if len(packed := compressed.pack(content)) > MAX_MESSAGE_BYTES:
        raise CellwardError(f"Packed, the model has over {MAX_MESSAGE_BYTES // 1000} kB. Use a coarser SOP table.")
    try:
        Estimator(compressed.unpack(packed, load_cell("lfp")), initial_soc=0.5).limits()
    except (ArithmeticError, ValueError, CellwardError) as error:
        raise CellwardError(f"The estimator cannot run on this model: {error}. Fit it again.") from None
    return CellModel(
        vehicle_type=vehicle_type,
        name=content.name[:80].replace("\0", "") if isinstance(content, Cell) else "A table for the profile's model",
        findings=findings,
        sop_points=len(content.sop.points) if content.sop else 0,
        packed=packed,
        sha256=compressed.digest(packed),
    )


def standing_rollouts(session: Session, vehicle_type: str) -> Sequence[Rollout]:
    """The type's rollouts that have not been rolled back, latest first."""
    query = select(Rollout).where(Rollout.vehicle_type == vehicle_type, ~Rollout.rolled_back)
    return session.scalars(query.order_by(Rollout.id.desc())).all()


def assign(session: Session, vehicles: Sequence[Vehicle], now: float) -> None:
    """Give each vehicle the model version of the latest rollout that covers it."""
    rollouts = {name: standing_rollouts(session, name) for name in {vehicle.type for vehicle in vehicles}}
    for vehicle in vehicles:
        covering = (one for one in rollouts[vehicle.type] if one.vehicles is None or vehicle.id in one.vehicles)
        if (version := next((rollout.version for rollout in covering), None)) != vehicle.model:
            vehicle.model = version
            revise(vehicle, now)


def _of_type(session: Session, vehicle_type: str) -> Sequence[Vehicle]:
    return session.scalars(select(Vehicle).where(Vehicle.type == vehicle_type)).all()


def publish(session: Session, model: CellModel, names: list[str] | None, now: float, who: str) -> Rollout:
    """Roll a version out to the named vehicles, or with None to all of its type, including those that join later."""
    vehicles, active = _of_type(session, model.vehicle_type), standing_rollouts(session, model.vehicle_type)
    if of_other_types := sorted(set(names or ()) - {vehicle.id for vehicle in vehicles}):
        raise ConflictError(
            f"These vehicles are not of the type {model.vehicle_type}: {', '.join(of_other_types[:10])}."
        )
    if active and (active[0].version, active[0].vehicles) == (model.version, names):
        raise ConflictError(f"{active[0].who} has already published version {model.version} to the same vehicles.")
    session.add(
        rollout := Rollout(vehicle_type=model.vehicle_type, version=model.version, vehicles=names, at=now, who=who)
    )
    session.flush()
    assign(session, vehicles, now)
    return rollout


def roll_back(session: Session, model: CellModel, now: float) -> None:
    """Undo a version's rollouts. Each vehicle returns to its previous version, or to its profile's own model."""
    if not (own := [one for one in standing_rollouts(session, model.vehicle_type) if one.version == model.version]):
        raise ConflictError(f"Version {model.version} is not published.")
    for rollout in own:
        rollout.rolled_back = True
    session.flush()
    assign(session, _of_type(session, model.vehicle_type), now)
