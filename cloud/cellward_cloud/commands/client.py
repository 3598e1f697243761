"""Calling the service's API from the command line, and showing its answers."""

from typing import Annotated, Any
from urllib.parse import quote

import httpx
import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from cellward.errors import CellwardError
from cellward_cloud.commands.dry_run import print_result

VehicleName = Annotated[str, typer.Argument(help="The vehicle's ID.")]
DepotName = Annotated[str, typer.Option(help="The depot.")]
PAGE = 1000


def call(context: typer.Context, method: str, *path: object, **options: Any) -> Any:
    """Call the API at the path made of these parts, and return its JSON answer."""
    url, token = context.obj
    if not token or not token.isascii():
        raise CellwardError("Set CELLWARD_TOKEN. An admin makes a token in Settings, or with `cellward cloud token`.")
    address = f"{url}/api/v1/" + "/".join(quote(str(part), safe="") for part in path)
    try:
        response = httpx.request(method, address, headers={"Authorization": f"Bearer {token}"}, timeout=120, **options)
        answer = response.json()
    except (httpx.HTTPError, httpx.InvalidURL, ValueError) as error:
        raise CellwardError(f"{url} does not answer as Cellward does ({error}). Check CELLWARD_URL.") from None
    if response.is_error:
        raise CellwardError(
            "The token is wrong or revoked." if response.status_code == 401 else answer.get("detail", answer)
        )
    return answer


def table(headings: tuple[str, ...], rows: list[tuple[object, ...]]) -> None:
    table = Table(*headings, box=box.SIMPLE_HEAD, pad_edge=False)
    for row in rows:
        table.add_row(*(Text("-" if cell is None else str(cell)) for cell in row))
    Console().print(table)


def percent(fraction: float | None) -> str | None:
    return None if fraction is None else f"{fraction:.0%}"


def number(value: float | None, form: str = ",.0f") -> str | None:
    return None if value is None else format(value, form)


def say(answer: dict[str, Any]) -> None:
    """Print the API's answer to a change: what it has done, or would do in a dry run."""
    first = answer.get("message") or f"{answer['vehicle']}: {answer['note']}"
    print_result([first, *answer.get("consequences", ())], answer.get("dry_run", False))
