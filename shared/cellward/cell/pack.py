"""A pack: cells of one model in series and parallel."""

from dataclasses import dataclass

from cellward.cell.model import CellModel
from cellward.errors import CellwardError

VEHICLE_CAPACITY_ERROR = 0.06  # a vehicle's pack may have any age


def check_window(window: tuple[float, float] | None, error: type[Exception]) -> None:
    if window and not 0 <= window[0] < 0.5 < window[1] <= 1:
        raise error("window must be two fractions, one below 0.5 and one above, such as [0.08, 0.95]")


@dataclass(frozen=True)
class Pack:
    """A pack of like cells. `parallel` may be fractional, which scales a cell model to any capacity."""

    cell: CellModel
    series: int = 1
    parallel: float = 1.0
    capacity_error: float = 0.015
    """The capacity's relative standard deviation before it is measured. The default is for new cells."""
    matches_model: bool = False
    """Whether the model was fitted to these very cells. Otherwise it is only where learning starts."""
    window: tuple[float, float] | None = None
    """The cells' SOC at the vehicle's 0 % and at its 100 %. Without it they are learned."""

    def __post_init__(self) -> None:
        check_window(self.window, CellwardError)
        if self.series < 1 or not self.parallel > 0:
            raise CellwardError("A pack needs at least one cell in series and a positive number in parallel.")
        if not 0 < self.capacity_error <= 0.2:
            raise CellwardError("A pack's capacity_error is a fraction above 0 and up to 0.2.")

    @property
    def full_at(self) -> float:
        """The cells' SOC at the vehicle's 100 %, as far as it is stated."""
        return self.window[1] if self.window else 1.0

    @property
    def capacity_ah(self) -> float:
        """The nameplate capacity."""
        return self.cell.capacity_ah * self.parallel
