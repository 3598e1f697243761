"""The cell model as it is stored and sent.

With current i positive on discharge, and every table read at the temperature and the surface SOC,

    v = OCV + h·M − R0·i − A·asinh(i / i0) − Σ R_k·x_k

OCV and M are the mean and half the gap of the two branches. `history.py` gives the hysteresis state h,
the lagged currents x_k and the surface SOC.
"""

import hashlib
import json
from dataclasses import fields
from functools import cache, cached_property
from importlib.resources import files
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal, Self, cast, get_args

import numpy as np
from pydantic import Field, PositiveFloat, ValidationError, model_validator

from cellward.cell.sop import SopTable
from cellward.cell.tables import Fitted, Grid, Tables
from cellward.errors import CellwardError, explain
from cellward.files.settings import Strict
from cellward.files.text import read_document, replacing

FORMAT = 1
Chemistry = Literal["lfp", "nmc", "other"]
BUILT_IN = ("lfp", "nmc")
# SOC, and the fraction of the way from the lower voltage limit to the upper.
UNKNOWN_CURVE = (-0.1, 0.0, 0.03, 0.1, 0.9, 0.97, 1.0, 1.1), (-0.3, 0.0, 0.2, 0.32, 0.8, 0.9, 1.0, 1.3)


class Limits(Strict):
    """What one cell may be asked to do."""

    v_min: PositiveFloat
    v_max: PositiveFloat
    max_discharge_a: PositiveFloat
    max_charge_a: PositiveFloat
    soc_min: float = Field(0.0, ge=0, le=1)
    soc_max: float = Field(1.0, ge=0, le=1)
    temperature_max_c: float = 60.0
    temperature_min_c: float = -40.0
    charge_temperature_min_c: float = -40.0

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        for low, high in (
            ("v_min", "v_max"),
            ("soc_min", "soc_max"),
            ("temperature_min_c", "temperature_max_c"),
        ):
            if getattr(self, low) >= getattr(self, high):
                raise ValueError(f"{low} must be below {high}")
        return self


class CellModel(Strict):
    format: Literal[1] = 1
    name: str
    credit: str = ""
    capacity_ah: PositiveFloat
    limits: Limits
    soc: list[float] = Field(min_length=2, max_length=500)
    temperature_c: list[float] = Field(min_length=1, max_length=50)
    ocv_discharge_v: Grid
    ocv_charge_v: Grid
    hysteresis_width: PositiveFloat
    """The SOC that must pass to cross from one branch to the other."""
    r0_ohm: Grid
    transfer_v: Grid
    transfer_a: PositiveFloat
    rc_ohm: list[Grid] = Field(min_length=5, max_length=5)
    """One table for each of `history.TIME_CONSTANTS_S`."""
    diffusion_s: list[float]
    """Particle radius squared over diffusivity, at each temperature."""
    diffusion_share_full: float = Field(ge=0, le=1)
    """How much of that acts in a full cell, where the other electrode shapes the voltage."""
    diffusion_fade_power: int = Field(ge=1, le=8)
    """The change to that share goes as SOC to this power."""
    hppc_discharge_ohm: Grid
    hppc_charge_ohm: Grid
    error_rest_v: Grid
    """The model's own standard error at rest; under load, `error_share` of the polarisation is added."""
    error_share: Grid
    pulse_power: SopTable | None = None
    """Worked out from the hardest pulses in the fitted logs. A measured `sop` takes its place."""
    sop: SopTable | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for axis in ("soc", "temperature_c"):
            if any(a >= b for a, b in pairwise(getattr(self, axis))):
                raise ValueError(f"{axis} must rise")
        if len(self.diffusion_s) != len(self.temperature_c) or min(self.diffusion_s) < 0:
            raise ValueError("diffusion_s needs a value of 0 or more for each temperature")
        positive = ["ocv_discharge_v", "ocv_charge_v", "r0_ohm", "hppc_discharge_ohm", "hppc_charge_ohm"]
        named = [(name, getattr(self, name)) for name in (*positive, "error_rest_v", "transfer_v", "error_share")]
        for name, grid in (*named, *(("rc_ohm", grid) for grid in self.rc_ohm)):
            if [len(row) for row in grid] != [len(self.soc)] * len(self.temperature_c):
                raise ValueError(f"{name} needs a row for each temperature and a column for each SOC")
            least = min(map(min, grid))
            if least < 0 or (least == 0 and name in (*positive, "error_rest_v")):
                raise ValueError(f"{name} must be positive")
            if name.startswith("ocv") and any(a >= b for row in grid for a, b in pairwise(row)):
                raise ValueError(f"{name} must rise with SOC")
        return self

    def lead_fraction(self, soc: float) -> float:
        return 1 + (self.diffusion_share_full - 1) * soc**self.diffusion_fade_power

    @cached_property
    def fingerprint(self) -> str:
        """Of the curve alone, which limits and measured power leave as it is."""
        return hashlib.sha256(repr((self.soc, self.ocv_discharge_v)).encode()).hexdigest()[:16]

    @cached_property
    def chemistry(self) -> Chemistry | None:
        """That it only stands for. None for a model that was fitted to the cell itself."""
        for name in get_args(Chemistry):
            if self.name == name and self.r0_ohm == _built_in(name if name in BUILT_IN else "nmc").r0_ohm:
                return cast(Chemistry, name)
        return None

    @cached_property
    def tables(self) -> Tables:
        return Tables(Fitted(*(getattr(self, field.name) for field in fields(Fitted))))

    def __getstate__(self) -> dict[str, Any]:
        """The look-up tables are made again on the other side."""
        state = super().__getstate__()
        return state | {"__dict__": {name: getattr(self, name) for name in CellModel.model_fields}}

    def changed(self, **changes: object) -> "CellModel":
        """A checked copy. Unlike `model_copy`, it does not inherit this model's look-up tables."""
        return CellModel.model_validate({name: getattr(self, name) for name in CellModel.model_fields} | changes)

    def save(self, path: Path | str) -> None:
        with replacing(Path(path)) as file:
            file.write(self.model_dump_json() + "\n")


def load_cell(source: Path | str) -> CellModel:
    """A fitted model from its file, or the built-in "lfp" or "nmc"."""
    if str(source) in BUILT_IN:
        return _built_in(str(source))
    try:
        content = json.loads(read_document(Path(source)))
    except (ValueError, RecursionError) as error:
        raise CellwardError(f"{source}: not a cell model ({error}). Make one with `cellward fit`.") from None
    if isinstance(content, dict) and isinstance(content.get("format"), int) and content["format"] > FORMAT:
        raise CellwardError(f"{source}: format {content['format']} is from a later Cellward. Upgrade this one.")
    try:
        return CellModel.model_validate(content)
    except ValidationError as error:
        raise CellwardError(f"{source}: {explain(error)}. Make a model with `cellward fit`.") from None


def unknown_cell(limits: Limits) -> CellModel:
    """For a chemistry without a prior. Its curve is a line with a knee at each of the voltage limits.

    The resistances are the built-in NMC cell's, and are learned like the curve.
    """
    cell, span_v = _built_in("nmc"), limits.v_max - limits.v_min
    curve_v = (limits.v_min + span_v * np.interp(cell.soc, *UNKNOWN_CURVE)).tolist()
    tables = dict.fromkeys(("ocv_discharge_v", "ocv_charge_v"), [curve_v] * len(cell.temperature_c))
    return cell.changed(name="other", credit="", limits=limits, **tables)


@cache
def _built_in(name: str) -> CellModel:
    return CellModel.model_validate_json((files("cellward.cell") / f"{name}.json").read_bytes())
