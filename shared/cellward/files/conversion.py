"""From a value as a log or a bus has it to one of ours."""

from pydantic import field_validator

from cellward.files.columns import Positive
from cellward.files.settings import Strict


class Conversion(Strict):
    scale: float = 1.0
    offset: float = 0.0
    positive: Positive = "discharge"
    invalid: list[float] = []
    """Values that mean "not available", as the file has them or the DBC decodes them."""

    @property
    def factor(self) -> float:
        return -self.scale if self.positive == "charge" else self.scale

    @field_validator("scale")
    @classmethod
    def _not_zero(cls, scale: float) -> float:
        if scale == 0:
            raise ValueError("cannot be 0")
        return scale
