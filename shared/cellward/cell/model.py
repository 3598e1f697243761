"""The cell model, an equivalent circuit, as it is stored and sent.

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
# The OCV curve of an unknown chemistry: SOCs, and at each the fraction of the way from `v_min` to `v_max`.
UNKNOWN_CURVE = (-0.1, 0.0, 0.03, 0.1, 0.9, 0.97, 1.0, 1.1), (-0.3, 0.0, 0.2, 0.32, 0.8, 0.9, 1.0, 1.3)


class Limits(Strict):
    """The operating limits of a cell. Those in a profile override the limits of any published cell model."""

    v_min: PositiveFloat
    """The lowest allowed voltage of one cell, in V."""
    v_max: PositiveFloat
    """The highest allowed voltage of one cell, in V."""
    max_discharge_a: PositiveFloat
    """The largest discharge current, in A: one pack's in a profile, and one cell's in a cell model."""
    max_charge_a: PositiveFloat
    """The largest charge current, in A: one pack's in a profile, and one cell's in a cell model."""
    soc_min: float = Field(0.0, ge=0, le=1)
    """The lowest allowed SOC, as a fraction. A calibration's discharge aims at least 2 points above it."""
    soc_max: float = Field(1.0, ge=0, le=1)
    """The highest allowed SOC, as a fraction."""
    temperature_max_c: float = 60.0
    """The highest allowed cell temperature, in °C."""
    temperature_min_c: float = -40.0
    """The lowest cell temperature at which discharging is allowed, in °C."""
    charge_temperature_min_c: float = -40.0
    """The lowest cell temperature at which charging is allowed, in °C. The default is in effect no limit."""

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
    """A cell's equivalent circuit as tables over temperature and SOC, with its limits and any measured power."""

    format: Literal[1] = 1
    name: str
    credit: str = ""
    """The source of the data that the model was fitted to."""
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
    """A in the charge-transfer term A·asinh(i / i0). `transfer_a` is i0."""
    transfer_a: PositiveFloat
    rc_ohm: list[Grid] = Field(min_length=5, max_length=5)
    """One table for each of `history.TIME_CONSTANTS_S`."""
    diffusion_s: list[float]
    """Particle radius squared over diffusivity, at each temperature."""
    diffusion_share_full: float = Field(ge=0, le=1)
    """The fraction of the diffusion effect that remains in a full cell, where the other electrode sets the voltage."""
    diffusion_fade_power: int = Field(ge=1, le=8)
    """The effect fades from empty to full as SOC to this power."""
    hppc_discharge_ohm: Grid
    """The resistance to a 10 s discharge pulse at 1C. `hppc_charge_ohm` is that to a charge pulse."""
    hppc_charge_ohm: Grid
    error_rest_v: Grid
    """The model's own standard error at rest."""
    error_share: Grid
    """The fraction of the polarisation that is added to that error under load."""
    pulse_power: SopTable | None = None
    """The state of power that the hardest pulses in the fitted logs imply. A measured `sop` takes its place."""
    sop: SopTable | None = None
    """The state of power that a lab measured."""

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
        """The fraction of the diffusion effect, the surface SOC's lead over the mean, that acts at this SOC."""
        return 1 + (self.diffusion_share_full - 1) * soc**self.diffusion_fade_power

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the OCV curve alone, so that new limits or measured power do not change it."""
        return hashlib.sha256(repr((self.soc, self.ocv_discharge_v)).encode()).hexdigest()[:16]

    @cached_property
    def chemistry(self) -> Chemistry | None:
        """The chemistry that a built-in model stands for. None for a model that was fitted to the cell itself."""
        for name in get_args(Chemistry):
            if self.name == name and self.r0_ohm == _built_in(name if name in BUILT_IN else "nmc").r0_ohm:
                return cast(Chemistry, name)
        return None

    @cached_property
    def tables(self) -> Tables:
        return Tables(Fitted(*(getattr(self, field.name) for field in fields(Fitted))))

    def __getstate__(self) -> dict[str, Any]:
        """Leave the cached look-up tables out of a pickle. They are made again when they are needed."""
        state = super().__getstate__()
        return state | {"__dict__": {name: getattr(self, name) for name in CellModel.model_fields}}

    def changed(self, **changes: object) -> "CellModel":
        """A validated copy with these changes. Unlike `model_copy`, it does not inherit the cached look-up tables."""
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
    """A starting model for an unknown chemistry, whose OCV curve is a line with a knee at each voltage limit.

    The resistances are the built-in NMC cell's, and are learned like the curve.
    """
    cell, span_v = _built_in("nmc"), limits.v_max - limits.v_min
    curve_v = (limits.v_min + span_v * np.interp(cell.soc, *UNKNOWN_CURVE)).tolist()
    tables = dict.fromkeys(("ocv_discharge_v", "ocv_charge_v"), [curve_v] * len(cell.temperature_c))
    return cell.changed(name="other", credit="", limits=limits, **tables)


@cache
def _built_in(name: str) -> CellModel:
    return CellModel.model_validate_json((files("cellward.cell") / f"{name}.json").read_bytes())
