"""What a profile says of a vehicle's packs."""

from pathlib import Path
from typing import Self

from pydantic import Field, PositiveFloat, field_validator, model_validator

from cellward.cell.model import CellModel, Chemistry, Limits, load_cell, unknown_cell
from cellward.cell.pack import VEHICLE_CAPACITY_ERROR, Pack, check_window
from cellward.errors import CellwardError
from cellward.estimation.power.gains import Tuning
from cellward.estimation.signals.sample import Sensors
from cellward.files.pack.mapping import LogMapping
from cellward.files.settings import RelativePath, Strict, checked_settings, read_toml
from cellward.messages import Name, Warranty
from cellward.monitoring.proposal import Proposal

MOST_PACKS = 26  # as many as J1939 has parameter groups for


class PackSettings(Strict):
    chemistry: Chemistry | None = None
    cell: RelativePath | None = None
    series: int = Field(ge=1, le=1000)
    capacity_ah: PositiveFloat
    capacity_error: float = Field(VEHICLE_CAPACITY_ERROR, gt=0, le=0.2)
    window: tuple[float, float] | None = None
    """The cells' SOC at the vehicle's 0 % and at its 100 %, if the maker states them."""
    count: int = Field(1, ge=1, le=MOST_PACKS)
    limits: Limits | None = None
    """Voltages are a cell's, and currents one pack's."""

    @field_validator("chemistry", mode="before")
    @classmethod
    def _any_case(cls, given: object) -> object:
        return given.lower() if isinstance(given, str) else given

    @model_validator(mode="after")
    def _one_model(self) -> Self:
        if (self.chemistry is None) == (self.cell is None):
            raise ValueError('give either chemistry ("lfp", "nmc" or "other") or cell (a file from `cellward fit`)')
        if self.chemistry == "other" and self.limits is None:
            raise ValueError('chemistry = "other" needs [pack.limits], since nothing else is known of such a cell')
        check_window(self.window, ValueError)
        return self

    def load(self, published: CellModel | None = None, together: bool = False) -> Pack:
        """Whatever model is published, the profile's limits hold. `together` takes all packs as one."""
        if self.chemistry == "other" and self.limits:
            cell = published or unknown_cell(self.limits)
        else:
            cell = published or load_cell(self.cell or str(self.chemistry))
        parallel = self.capacity_ah / cell.capacity_ah
        if limits := self.limits:
            amps = {name: getattr(limits, name) / parallel for name in ("max_discharge_a", "max_charge_a")}
            cell = cell.changed(limits=limits.model_copy(update=amps))
        return Pack(
            cell, self.series, parallel * (self.count if together else 1), self.capacity_error, window=self.window
        )


class WarrantySettings(Warranty, Strict):
    pass


class PackProfile(Strict):
    """All that a pack log needs."""

    type: Name = "default"
    """Vehicles of a type are compared, and share cell models."""
    vehicles: list[str] = []
    """Where several profiles are given for a fleet's exports: the names that this one is for, such as "bus-*"."""
    warranty: WarrantySettings | None = None
    pack: PackSettings
    sensors: Sensors = Sensors()
    tuning: Tuning = Field(default_factory=Tuning)
    log: LogMapping = {}


def read_pack_profile(path: Path) -> PackProfile:
    """Of a gateway's profile, what it says of the bus is passed over."""
    given = read_toml(path)
    if given.keys() & {"signals", "extends"}:
        given = {key: value for key, value in given.items() if key in PackProfile.model_fields}
    return checked_settings(given, path, PackProfile)


def profile_from(proposal: Proposal, path: Path) -> PackProfile:
    if proposal.lacking:
        raise CellwardError(
            f"{path}: it does not show the pack's {' and '.join(proposal.lacking)}. "
            f"Complete the profile that `cellward inspect {path.name}` prints, and give it with --vehicle."
        )
    return PackProfile(pack=PackSettings.model_validate(proposal, from_attributes=True))
