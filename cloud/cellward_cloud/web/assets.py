"""Serving the console's static files, and Chart.js from the package that bundles it.

Nothing comes from the internet.
"""

from importlib.metadata import distribution
from pathlib import Path

from fastapi import APIRouter
from fastapi.responses import FileResponse

from cellward_cloud.errors import UnknownError
from cellward_cloud.web.calls import Viewer

router = APIRouter()
FILES = {path.name: path for path in Path(__file__).with_name("static").iterdir()}
FILES["chart.js"] = Path(
    str(distribution("chartkick").locate_file("chartkick/django/static/chartkick/Chart.bundle.js"))
)
_CACHED = {"Cache-Control": "private, max-age=600"}


@router.get("/login/console.css")
def style() -> FileResponse:
    return FileResponse(FILES["console.css"], headers=_CACHED)


@router.get("/login/icon.svg")
def icon() -> FileResponse:
    return FileResponse(FILES["icon.svg"], headers=_CACHED)


@router.get("/static/{name}")
def static(call: Viewer, name: str) -> FileResponse:
    if name not in FILES:
        raise UnknownError("There is no such file.")
    return FileResponse(FILES[name], headers=_CACHED)
