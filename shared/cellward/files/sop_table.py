"""A lab's state-of-power table: a row per SOC, temperature and pulse length."""

import math
from pathlib import Path

from pydantic import ValidationError

from cellward.cell.sop import SopPoint, SopTable
from cellward.errors import CellwardError, explain
from cellward.files.table import has_columns, open_table

SOC = ("soc", "soc_%")
TEMPERATURE = ("temperature_c", "ambient_c")
POWERS = {way: {f"{way}_power_w": 1.0, f"{way}_power_kw": 1000.0} for way in ("discharge", "charge")}
USUAL_DURATION_S = 10.0
MAX_POINTS = 10_000

is_sop_header = has_columns(SOC, TEMPERATURE, [*POWERS["discharge"], *POWERS["charge"]])


def read_sop_points(path: Path) -> list[tuple[int, SopPoint]]:
    """Each point with its line."""
    table = open_table(path, is_sop_header, "soc, temperature_c and discharge_power_w or charge_power_w")
    columns = {"soc": SOC, "temperature_c": TEMPERATURE, "duration_s": ("duration_s",)}
    columns |= {f"{way}_power_w": tuple(names) for way, names in POWERS.items()}
    found = {key: index for key, names in columns.items() if (index := table.index(*names)) is not None}
    units = POWERS["discharge"] | POWERS["charge"]
    rows: list[tuple[int, dict[str, float]]] = []
    for row in table.rows:
        if len(rows) == MAX_POINTS:
            raise table.fault(row[0], f"more than {MAX_POINTS:,} points. Is this an SOP table?")
        values = {key: table.number(row, at) * units.get(table.columns[at], 1) for key, at in found.items()}
        rows.append((row[0], {key: value for key, value in values.items() if not math.isnan(value)}))
    if not rows:
        raise CellwardError(f"{path}: there are no rows under the header.")
    in_percent = sum(values.get("soc", 0) > 1 for _, values in rows) > len(rows) / 2
    points = []
    for line, values in rows:
        if in_percent and "soc" in values:
            values["soc"] /= 100
        if "duration_s" not in found:
            values["duration_s"] = USUAL_DURATION_S
        try:
            points.append((line, SopPoint.model_validate(values)))
        except ValidationError as error:
            raise table.fault(line, f"{explain(error)}. Mend or remove the row.") from None
    return points


def read_sop_table(path: Path) -> SopTable:
    first: dict[tuple[float, float, float], tuple[int, SopPoint]] = {}
    for line, point in read_sop_points(path):
        earlier_line, earlier = first.setdefault((point.soc, point.temperature_c, point.duration_s), (line, point))
        if earlier != point:
            raise CellwardError(
                f"{path}, line {line}: the same SOC, temperature and duration as line {earlier_line}, "
                "with another power. Keep the new cell's row."
            )
    return SopTable(points=[point for _, point in first.values()])
