"""What the estimator asks of the part that follows the SOC."""

from typing import NamedTuple, Protocol

from cellward.cell.tables import Curves
from cellward.estimation.capacity.bound import SocBound
from cellward.estimation.signals.screening import Measured, Screening
from cellward.estimation.signals.silence import Bridge
from cellward.estimation.soc.unseen_history import History


class Resistance(NamedTuple):
    """What the circuit filter knows of it."""

    growth: float
    deviation: float
    settled: bool
    model_error_share: float


class Capacity(NamedTuple):
    """As shares of the nameplate."""

    share: float
    low: float
    high: float


class Belief(Protocol):
    """The SOC here is not clipped."""

    soc: float
    low: float
    high: float
    offset_c: float


class Tracker(Protocol):
    """Charge is in nameplate capacities, and positive on discharge."""

    @property
    def belief(self) -> Belief: ...

    @property
    def capacity(self) -> Capacity: ...

    def curves(self, temperature_c: float) -> Curves:
        """The best that is known of this pack."""

    def model_curves(self, temperature_c: float) -> Curves:
        """Without what was learned by counting, so that a rest read on them is independent of the count."""

    def count(self, capacities: float, dt_s: float, connected: bool) -> float:
        """Move on by the charge that the sensor shows. Returns the change of SOC."""

    def collect(self, now: Measured, signals: Screening, history: History, aged_drop_v: float) -> bool:
        """Take in the voltage, if there is one. True when it is time for `update`."""

    def update(self, signals: Screening, history: History, resistance: Resistance) -> None: ...

    def miss(self, dt_s: float, unseen_s: float) -> None:
        """An interval of unknown current, at the end of a gap that has lasted for `unseen_s`."""

    def bridge(self, bridge: Bridge) -> None: ...

    def observe_offset(self, offset_c: float, deviation_c: float) -> None: ...

    def counting_bound(self) -> float:
        """What counting from the last anchor says of the SOC's error."""

    def rest(self, bound: SocBound) -> bool:
        """Take a rest that was read from the voltage alone. True if the SOC was restarted from it."""

    def calibrate(self, soc: float, error: float) -> None: ...
