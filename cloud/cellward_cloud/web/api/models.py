"""Routes for uploading, publishing and rolling back cell models and SOP tables."""

from collections import Counter
from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, File, Form, Response, UploadFile
from pydantic import Field
from sqlalchemy import Text, func, select
from sqlalchemy.orm import Session

from cellward.cell import compressed
from cellward.cell.compressed import TableOnly
from cellward.cell.model import CellModel as Cell
from cellward.cell.model import Limits
from cellward.cell.pack import Pack
from cellward.cell.sop import SopPoint
from cellward.estimation.power.hppc import hppc_limits_w
from cellward.files.settings import Strict
from cellward_cloud.fleet import cell_models, power_preview
from cellward_cloud.fleet.vehicle_life import label
from cellward_cloud.storage.schema import CellModel, Report, Vehicle
from cellward_cloud.web.api.common import Changed, Done, DryRun, Label, Limit, Number, Offset, Out, Page, on_disk, page
from cellward_cloud.web.calls import Admin, Viewer

router = APIRouter(tags=["Lab"])
PREVIEW_SOCS = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
Upload = Annotated[UploadFile | None, File()]


class ModelOut(Out):
    version: int
    vehicle_type: str
    name: str
    note: str
    findings: list[str]
    sop_points: int
    uploaded_by: str
    uploaded_at: datetime
    published: bool = False
    assigned: int = 0
    """How many vehicles should use this version."""
    in_use: int = 0
    """How many vehicles report that they use it."""
    on_trial: int = 0
    """How many vehicles run it beside their present model, before they switch."""


class ModelDetail(ModelOut):
    capacity_ah: float
    limits: Limits | None
    """The cell's limits. None for an SOP table alone, which goes with the model in the vehicles' profile."""
    points: list[SopPoint]
    """The SOP table, or without one the model's own HPPC limits."""
    refusals: dict[str, int]
    """The reasons for which vehicles have refused their model, and how many gave each."""
    of_type: int
    """How many vehicles are of this version's type."""


class Audience(Strict):
    vehicles: list[Label] | None = Field(None, min_length=1, max_length=1000)
    """The vehicles to publish to. Leave this out for all vehicles of the type."""


def _model_out(session: Session, model: CellModel) -> ModelOut:
    published = any(one.version == model.version for one in cell_models.standing_rollouts(session, model.vehicle_type))
    serving = (Vehicle.type == model.vehicle_type) & Vehicle.retired_at.is_(None)
    assigned = session.scalar(select(func.count()).where(serving, Vehicle.model == model.version))
    found = {"published": published, "assigned": assigned}
    for name, key in (("in_use", "model_version"), ("on_trial", "model_on_trial")):
        says_so = Report.status[key].as_string().cast(Text) == str(model.version)
        found[name] = session.scalar(select(func.count()).select_from(Vehicle).join(Report).where(serving, says_so))
    return ModelOut.model_validate(model).model_copy(update=found)


@router.get("/vehicle-types")
def list_types(call: Viewer) -> dict[str, int]:
    """Count the vehicles of each type. A vehicle's profile names its type."""
    with call.read() as session:
        counts = select(Vehicle.type, func.count()).where(Vehicle.retired_at.is_(None)).group_by(Vehicle.type)
        return dict(session.execute(counts.order_by(Vehicle.type)).all())


@router.get("/models")
def list_models(call: Viewer, limit: Limit = 100, offset: Offset = 0) -> Page[ModelOut]:
    """List the versions of cell models and SOP tables, latest first."""
    with call.read() as session:
        query = select(CellModel).order_by(CellModel.version.desc())
        return page(session, query, limit, offset, lambda model: _model_out(session, model))


@router.post("/models", status_code=201)
def upload_model(
    call: Admin,
    vehicle_type: Annotated[Label, Form()] = "default",
    model: Upload = None,
    sop_table: Upload = None,
    sop_cells: Annotated[float, Form(ge=1, le=1e6)] = 1,
    sop_cell_ah: Annotated[
        float | None, Form(ge=0.01, le=1e5, description="The capacity of the cell that the table was measured on.")
    ] = None,
    note: Annotated[Label, Form()] = "",
) -> ModelOut:
    """Upload a cell model, an SOP table or both as a new version, which is checked but not published.

    A table alone goes with the type's latest model, or else with the model in the vehicles' profile.
    """
    with call.read() as session:
        base = cell_models.base_of(session, vehicle_type)
    with on_disk(model) as model_path, on_disk(sop_table) as table_path:
        version = cell_models.check(vehicle_type, base, model_path, table_path, sop_cells, sop_cell_ah)
    version.note, version.uploaded_by, version.uploaded_at = note, call.who, call.now
    with call.change() as (session, audit):
        session.add(version)
        session.flush()
        audit(f"Uploaded model version {version.version} for the type {vehicle_type}.")
        return _model_out(session, version)


def _points(cell: Cell | TableOnly) -> list[SopPoint]:
    if isinstance(cell, TableOnly):
        return cell.sop.points
    if cell.sop:
        return cell.sop.points
    return [
        SopPoint(soc=soc, temperature_c=c, duration_s=10, discharge_power_w=out_w, charge_power_w=in_w)
        for c in cell.temperature_c
        for soc in PREVIEW_SOCS
        for out_w, in_w in [hppc_limits_w(Pack(cell), [soc], c)]
        if -60 <= c <= 100
    ]


@router.get("/models/{version}")
def get_model(call: Viewer, version: Number) -> ModelDetail:
    """Get a model version, with its power limits and how many vehicles use it."""
    with call.read() as session:
        model = cell_models.find_model(session, version)
        cell, summary = compressed.content_of(model.packed), _model_out(session, model)
        statuses = [
            one or {} for one in session.scalars(select(Report.status).join(Vehicle).where(Vehicle.model == version))
        ]
        of_type = session.scalar(select(func.count()).where(Vehicle.type == model.vehicle_type)) or 0
    return ModelDetail(
        **dict(summary),
        capacity_ah=cell.capacity_ah,
        limits=cell.limits if isinstance(cell, Cell) else None,
        points=_points(cell),
        refusals=Counter(status["model_refusal"] for status in statuses if status.get("model_refusal")),
        of_type=of_type,
    )


@router.get("/models/{version}/file")
def download_model(call: Viewer, version: Number) -> Response:
    """Download a model version as a JSON file."""
    with call.read() as session:
        content = compressed.content_of(cell_models.find_model(session, version).packed).model_dump_json()
    return Response(
        content,
        media_type="application/json",
        headers={"Content-Disposition": f'attachment; filename="cell-{version}.json"'},
    )


@router.post("/models/{version}/publish")
def publish_model(call: Admin, version: Number, audience: Audience = Audience(), dry_run: DryRun = False) -> Changed:  # noqa: B008
    """Publish a model version to some or all vehicles of its type.

    A dry run gives the power limits of some of those vehicles, before and after.
    """
    with call.change(dry_run) as (session, audit):
        model = cell_models.find_model(session, version)
        of_type = session.scalars(select(Vehicle).filter_by(type=model.vehicle_type).order_by(Vehicle.sort_key)).all()
        ids = {label(one): one.id for one in of_type} | {one.id: one.id for one in of_type}
        names = audience.vehicles and [ids.get(name, name) for name in audience.vehicles]
        cell_models.publish(session, model, names, call.now, call.who)
        whom = ", ".join(audience.vehicles) if audience.vehicles else f"every vehicle of the type {model.vehicle_type}"
        audit(message := f"{'This publishes' if dry_run else 'Published'} model version {version} to {whom}.")
        reached = [one for one in of_type if not one.retired_at and (not names or one.id in names)]
        changes = list(power_preview.limit_changes(reached, compressed.content_of(model.packed))) if dry_run else []
    if not of_type:
        message += f" No vehicle is of that type yet. The fleet's types are: {', '.join(list_types(call)) or 'none'}."
    return Changed(message=message, dry_run=dry_run, consequences=changes)


@router.post("/models/{version}/roll-back")
def roll_back_model(call: Admin, version: Number) -> Done:
    """Roll back a model version, so that its vehicles return to what they had before."""
    with call.change() as (session, audit):
        cell_models.roll_back(session, cell_models.find_model(session, version), call.now)
        audit(message := f"Rolled back model version {version}.")
    return Done(message=message)
