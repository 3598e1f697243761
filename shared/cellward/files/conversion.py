"""Converting a value from a log or a CAN signal to our unit and sign."""

from pydantic import field_validator

from cellward.files.columns import Positive
from cellward.files.settings import Strict


class Conversion(Strict):
    """How a value in a log or on a CAN bus is converted to Cellward's unit and sign."""

    scale: float = 1.0
    """The factor to Cellward's unit: its value is the file's or the DBC's, times `scale`, plus `offset`."""
    offset: float = 0.0
    """What is added after scaling, in the unit of the quantity."""
    positive: Positive = "discharge"
    """Which direction of a current or a power is positive. Give `"charge"` if it is positive when charging."""
    invalid: list[float] = []
    """Values that mean "not available", as the file has them or as the DBC decodes them.

    On a CAN bus, the first is also sent for advice that the agent does not have. In a pack log, the default is the
    usual codes, such as 65535, and those of GB/T 32960 and J1939; impossible values are dropped in any case.
    """

    @property
    def factor(self) -> float:
        """The scale, with the sign that makes discharge positive."""
        return -self.scale if self.positive == "charge" else self.scale

    @field_validator("scale")
    @classmethod
    def _not_zero(cls, scale: float) -> float:
        if scale == 0:
            raise ValueError("cannot be 0")
        return scale
