"""The Lab's pages, which show cell models and SOP tables."""

from fastapi import APIRouter, Response

from cellward_cloud.web import drawings
from cellward_cloud.web.api import models
from cellward_cloud.web.api.common import Number, Offset
from cellward_cloud.web.calls import Viewer
from cellward_cloud.web.pages.depot import ROWS
from cellward_cloud.web.rendering import render

router = APIRouter()


@router.get("/lab")
def lab(call: Viewer, offset: Offset = 0) -> Response:
    return render(
        call.request, "lab.html", versions=models.list_models(call, ROWS, offset), types=models.list_types(call)
    )


@router.get("/lab/{version}")
def model(call: Viewer, version: Number) -> Response:
    found = models.get_model(call, version)
    return render(call.request, "model.html", model=found, maps=drawings.heat_maps(found.points))
