"""The part of a profile that describes a vehicle's packs."""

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
    """The `[pack]` table of a profile: the cells, and how they are connected."""

    chemistry: Chemistry | None = None
    """The cells' chemistry: `"lfp"`, `"nmc"` or `"other"`. Give either this or `cell`.

    A built-in cell is scaled to `capacity_ah`. `"other"` is for LTO, LMFP and sodium cells: it needs `pack.limits`, and
    its OCV curve is learned from nothing.
    """
    cell: RelativePath | None = None
    """The file of a cell model from `cellward fit`, in place of `chemistry`. It is scaled to `capacity_ah`."""
    series: int = Field(ge=1, le=1000)
    """The number of cells in series in one pack."""
    capacity_ah: PositiveFloat
    """The nameplate capacity of one pack when new, in Ah."""
    capacity_error: float = Field(VEHICLE_CAPACITY_ERROR, gt=0, le=0.2)
    """How far the capacity may at first be from the nameplate's, as a fraction (one standard deviation).

    Give 0.015 for a new pack. Until the capacity has been estimated, the low end of its interval still allows for a
    worn-out pack.
    """
    window: tuple[float, float] | None = None
    """The cells' SOC at the vehicle's displayed 0 % and 100 %, as two fractions such as `[0.05, 0.95]`.

    Without it, the window is learned. A vehicle that takes commands should state it.
    """
    count: int = Field(1, ge=1, le=MOST_PACKS)
    """The number of packs in parallel. On a gateway, each has its own estimator; a pack log is of all together."""
    limits: Limits | None = None
    """The operating limits, in which voltages are those of a cell and currents are those of one pack.

    They override the limits of any published cell model.
    """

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
        """Build the pack from the `published` cell model, or else from the profile's own.

        The profile's limits hold under any model. With `together`, all the vehicle's packs are taken as one.
        """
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
    """The `[warranty]` table of a profile: the maker's conditions for this type of pack."""


class PackProfile(Strict):
    """The part of a profile that is needed to read a pack log."""

    type: Name = "default"
    """The name of the vehicle type. Vehicles of a type are compared, and cell models are published to a type."""
    vehicles: list[str] = []
    """The vehicles whose exports this profile is for, as patterns such as `"bus-*"`.

    Where several profiles are given, one may leave this out, and is then for all other vehicles.
    """
    warranty: WarrantySettings | None = None
    """The maker's warranty conditions, which reports compare with the pack's health and use."""
    pack: PackSettings
    """The vehicle's packs: their cells, their size and their limits."""
    sensors: Sensors = Sensors()
    """The largest errors of the voltage and current sensors. Give the figures of their data sheets."""
    tuning: Tuning = Field(default_factory=Tuning)
    """The settings of the equivalent circuit's filter, which gives the power limits."""
    log: LogMapping = {}
    """The column of each quantity in a pack log, for those that are not recognised by themselves.

    To read a pack log, a profile needs only `pack`.
    """


def read_pack_profile(path: Path) -> PackProfile:
    """Read a profile for a pack log. A gateway's profile will do too, and its CAN settings are then ignored."""
    given = read_toml(path)
    if given.keys() & {"signals", "extends"}:
        given = {key: value for key, value in given.items() if key in PackProfile.model_fields}
    return checked_settings(given, path, PackProfile)


def profile_from(proposal: Proposal, path: Path) -> PackProfile:
    """The profile that was proposed for the log at `path`. Refuses a proposal that is incomplete."""
    if proposal.lacking:
        raise CellwardError(
            f"{path}: it does not show the pack's {' and '.join(proposal.lacking)}. "
            f"Complete the profile that `cellward inspect {path.name}` prints, and give it with --vehicle."
        )
    return PackProfile(pack=PackSettings.model_validate(proposal, from_attributes=True))
