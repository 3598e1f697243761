"""What the vehicles of one type have learned that is of use to each other."""

from collections.abc import Sequence
from statistics import median
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

DEVIATIONS_PER_MEDIAN = 1.48  # a normal distribution's standard deviation over its median absolute deviation

Gaussian = tuple[Annotated[float, Field(gt=-1e3, lt=1e3)], Annotated[float, Field(gt=0, lt=1e3)]]
"""A value, and its standard deviation."""
Factor = Annotated[float, Field(ge=0.1, le=1e3)]


class TypePrior(BaseModel):
    """What one vehicle with a measured capacity has learned for its type, or the pool of several such reports."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)

    model: str = Field(pattern="^[0-9a-f]{16}$")
    """A hash of the cell model and the nameplate that the other fields are relative to."""
    vehicles: int = Field(1, ge=1)
    step: Gaussian
    """Where the OCV curve's graphite step lies, less the effect of lost lithium, and the standard deviation of that."""
    stale_bms_probability: float = Field(ge=0.02, le=0.95)
    """The probability that the BMS counts with the nameplate capacity for life. Only a worn pack can show it."""
    voltage_noise: Factor
    """The learned factor on the variance of the voltage's error."""
    count_noise: Factor
    """The learned factor on the variance of the coulomb counting error."""


def _middle(each: Sequence[Gaussian]) -> Gaussian:
    """The median value, with the larger of the values' scatter and their median standard deviation."""
    value = median(value for value, _ in each)
    spread = DEVIATIONS_PER_MEDIAN * median(abs(other - value) for other, _ in each)
    return round(value, 3), round(max(0.001, spread, median(deviation for _, deviation in each)), 3)


def pooled(reports: Sequence[TypePrior]) -> TypePrior:
    """Pool reports of one cell model by their medians, so that one wrong vehicle among three moves nothing."""
    return TypePrior(
        model=reports[0].model,
        vehicles=len(reports),
        step=_middle([report.step for report in reports]),
        stale_bms_probability=round(median(report.stale_bms_probability for report in reports), 2),
        voltage_noise=round(median(report.voltage_noise for report in reports), 1),
        count_noise=round(median(report.count_noise for report in reports), 1),
    )
