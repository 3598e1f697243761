"""What the routes have in common: paging, uploads, and the types of parameters and answers."""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Generic, TypeVar

import fastapi
from fastapi import Query, UploadFile
from pydantic import BaseModel, ConfigDict, StringConstraints
from sqlalchemy import Select, func, select
from sqlalchemy.orm import Session

from cellward.errors import CellwardError
from cellward_cloud.fleet.depots import Rules

Limit = Annotated[int, Query(ge=1, le=1000)]
Offset = Annotated[int, Query(ge=0, le=10**9)]
Number = Annotated[int, fastapi.Path(ge=0, lt=2**31)]
LongNumber = Annotated[int, fastapi.Path(ge=0, lt=2**63)]
Label = Annotated[str, StringConstraints(strip_whitespace=True, max_length=200, pattern=r"^[^\x00-\x1f]*$")]
Address = Annotated[str, StringConstraints(strip_whitespace=True, max_length=2000, pattern=r"^[^\x00-\x20]+$")]
DryRun = Annotated[bool, Query(description="Show what would happen, and change nothing.")]
Item = TypeVar("Item")


class Out(BaseModel):
    model_config = ConfigDict(from_attributes=True)


class Done(Out):
    message: str


class Changed(Done):
    """The answer to a change that can be tried first with `dry_run`."""

    dry_run: bool
    consequences: list[str]
    """What the change does to bookings, and in a dry run to verdicts too."""


class NewSecret(Done):
    secret: str
    """A token, link or key, which is shown only in this answer."""


class Page(BaseModel, Generic[Item]):
    items: list[Item]
    total: int
    limit: int
    offset: int


def page(
    session: Session, query: Select[*tuple[Any, ...]], limit: int, offset: int, out: Callable[[Any], Item]
) -> Page[Item]:
    """One page of a query's rows, each converted by `out`."""
    total = session.scalar(select(func.count()).select_from(query.order_by(None).subquery())) or 0
    items = [out(row) for row in session.scalars(query.limit(limit).offset(offset))]
    return Page(items=items, total=total, limit=limit, offset=offset)


def instant(moment: datetime, rules: Rules) -> float:
    """Convert a time to seconds since 1970. One without an offset is in the depot's time zone."""
    if not 2000 <= moment.year < 2200:
        raise CellwardError(f"The year {moment.year} cannot be meant.")
    return (moment if moment.tzinfo else moment.replace(tzinfo=rules.calendar.zone)).timestamp()


def name_of(upload: UploadFile) -> str:
    """An upload's file name, without folders and unprintable characters."""
    return (
        "".join(filter(str.isprintable, upload.filename or "")).replace("\\", "/").rpartition("/")[2][:200] or "upload"
    )


@contextmanager
def on_disk(upload: UploadFile | None) -> Iterator[Path | None]:
    """Copy an upload to a temporary file, or yield None if no file was chosen.

    The sender's file name is never used as a path, but it replaces the temporary one in error messages.
    """
    if upload is None or not (upload.filename or upload.size):
        yield None
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "upload")
        with path.open("wb") as file:
            shutil.copyfileobj(upload.file, file)
        try:
            yield path
        except CellwardError as error:
            raise type(error)(str(error).replace(str(path), name_of(upload))) from None
