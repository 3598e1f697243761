"""The parameters of two invented cells that resemble common LFP and NMC traction cells."""

from bisect import bisect
from dataclasses import dataclass


@dataclass(frozen=True)
class Chemistry:
    """A cell type, with its OCV curve in `soc` and `volts`. Resistances are multiplied by capacity, in Ω·Ah."""

    name: str
    v_min: float
    v_max: float
    soc: tuple[float, ...]
    volts: tuple[float, ...]
    hysteresis_v: float
    """How far the charge and discharge branches each lie from the mean OCV curve."""
    entropic_v_per_k: float
    ohmic_ohm_ah: float
    exchange_c_rate: float
    """The current scale of the Butler–Volmer kinetics at 25 °C, as a C-rate."""
    relaxations: tuple[tuple[float, float], ...]
    """The resistance in Ω·Ah and the time constant in seconds of each RC element."""

    def ocv_v(self, soc: float) -> float:
        upper = bisect(self.soc, soc, 1, len(self.soc) - 1)
        fraction = (soc - self.soc[upper - 1]) / (self.soc[upper] - self.soc[upper - 1])
        return self.volts[upper - 1] + fraction * (self.volts[upper] - self.volts[upper - 1])


LFP = Chemistry(
    "lfp",
    v_min=2.5,
    v_max=3.6,
    soc=(0, 0.01, 0.02, 0.04, 0.06, 0.08, 0.1, 0.2, 0.3, 0.38, 0.6, 0.68, 0.74, 0.95, 0.975, 0.985, 0.995, 1),
    volts=(
        *(2.52, 2.79, 2.91, 3.05, 3.135, 3.185, 3.203, 3.243, 3.277),
        *(3.293, 3.301, 3.311, 3.332, 3.341, 3.35, 3.375, 3.47, 3.58),
    ),
    hysteresis_v=0.014,
    entropic_v_per_k=0.0001,
    ohmic_ohm_ah=0.05,
    exchange_c_rate=1.2,
    relaxations=((0.02, 9.0), (0.035, 130.0), (0.04, 2600.0)),
)
NMC = Chemistry(
    "nmc",
    v_min=3.0,
    v_max=4.2,
    soc=(0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1),
    volts=(3.01, 3.2, 3.35, 3.44, 3.5, 3.55, 3.61, 3.65, 3.7, 3.79, 3.895, 4.0, 4.085, 4.125, 4.195),
    hysteresis_v=0.004,
    entropic_v_per_k=-0.0001,
    ohmic_ohm_ah=0.06,
    exchange_c_rate=1.5,
    relaxations=((0.02, 7.0), (0.04, 100.0), (0.025, 2200.0)),
)
CHEMISTRIES = {chemistry.name: chemistry for chemistry in (LFP, NMC)}
