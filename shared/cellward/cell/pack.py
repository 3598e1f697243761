"""Cells in series and parallel."""

from dataclasses import dataclass

from cellward.cell.model import CellModel
from cellward.errors import CellwardError


@dataclass(frozen=True)
class Pack:
    """`parallel` may be fractional, which scales a cell model to any capacity."""

    cell: CellModel
    series: int = 1
    parallel: float = 1.0
    capacity_error: float = 0.015
    """One standard deviation of its capacity, as a share, before any is measured. The default is for new cells."""
    matches_model: bool = False
    """The model was fitted to these very cells. Otherwise it is only where learning starts."""

    def __post_init__(self) -> None:
        if self.series < 1 or not self.parallel > 0:
            raise CellwardError("A pack needs at least one cell in series and a positive number in parallel.")
        if not 0 < self.capacity_error <= 0.2:
            raise CellwardError("A pack's capacity_error is a share above 0 and up to 0.2.")

    @property
    def capacity_ah(self) -> float:
        """When new."""
        return self.cell.capacity_ah * self.parallel
