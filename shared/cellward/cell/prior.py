"""What is assumed of a pack before it has been seen. The figures are in priors.json, which `make priors` writes.

Unless it says otherwise, each is one standard deviation. Charge is in nameplate capacities.
"""

from functools import cache
from importlib.resources import files
from typing import Literal

from cellward.cell.pack import Pack
from cellward.files.settings import Strict

WARP_KNOTS = (0.0, 0.04, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.92, 0.98, 1.0)


class Noise(Strict):
    """How sensors, a BMS and a cell model err, whatever the chemistry."""

    count_per_root_cycle: float
    """Coulombic loss, and a current sensor that is not linear."""
    count_per_root_day: float
    """Self-discharge and balancing."""
    sampling: float
    """Of each step in the current between two rows, since a row is a sample and not a mean."""
    offset_c_per_root_day: float
    fade_per_root_day: float
    curve_per_root_cycle: float
    """How fast the OCV curve changes with age, as a fraction of its prior deviation."""
    resistance_per_root_day: float
    step_resistance: float
    """Of the resistance that one window's steps in the current show, as a fraction of it."""
    step_bias: float
    """What all of those have in common. A larger one shows that the cell has aged."""
    warming_per_k: float
    """A cell that warms or cools is not at its sensor's temperature. This is the error of SOC by that."""
    lasting_place: float
    """The part of the next that stays alike as long as the error at rest does."""
    place: float
    """Of the place on the curve that one window's voltage shows, which is what counts on a knee."""
    rest_error_span: float
    """The charge over which the model's error at rest stays alike. The next is the time."""
    rest_error_s: float
    load_error_s: float
    rest_sample_s: float
    """The time that makes one independent sample of that error, and the next of the error under load."""
    load_sample_s: float
    crossing: float
    """Of the way between the OCV's branches after a reversal."""
    crossing_sample_s: float
    bms_per_root_cycle: float
    bms_per_root_day: float
    bms_reading: float
    bms_jump_probability: float
    bms_stale_probability: float
    """That it counts with the nameplate for life."""
    gap_probability: float
    """That a data gap hides a change that nothing else shows."""
    reference_noise: float
    """The part of a reference point's uncertainty that is new each time."""
    reference_bias: float
    """What all reference points near one end of the curve have in common."""


class Prior(Strict):
    """For one kind of knowledge of the cell: a lab fit, a chemistry, or none."""

    ocv_v: list[float] | None = None
    """The mean of a family of curves, at even steps of SOC from 0 to 1. Without it, the cell model's own is used."""
    hysteresis_v: float = 0.0
    """Half the gap between that curve's branches."""
    warps: list[list[float]] = []
    """For each member, at how much lower an SOC it has the mean curve's voltage of each of `WARP_KNOTS`."""
    credit: str = ""
    warp: float
    """Any further displacement along the curve, in its middle. The next two are at its ends."""
    warp_empty: float
    warp_full: float
    warp_roughness: float
    """Of the width of any part of the curve, per root of that width."""
    shift_v: float
    """Of the whole curve, up or down. The next is of its details."""
    detail_v: float
    hysteresis_error_v: float
    electrode_size: float
    """Of the charge that the electrodes could hold."""
    lithium_loss: float
    """The fraction of any lost capacity that is lost lithium, which leaves the electrodes their size."""
    resistance: float
    """As a ratio to the model's. The next is the mean of that ratio."""
    usual_resistance: float
    diffusion: float
    usual_diffusion: float
    """The mean of that ratio."""
    rest_error: float
    """A factor on the model's stated error at rest, and the next on that under load."""
    rest_noise: float
    load_error: float
    load_noise: float
    offset_c: float
    """Of the current sensor, unless the profile states it."""
    asymmetry: float
    """How much more the sensor shows of a discharge than of a charge."""
    fade_per_root_cycle: float
    bms_error: float
    bms_shape: float
    """How far its SOC departs from a straight line through the charge."""
    bms_memory_days: float
    """How long the BMS keeps an error. Where it can correct itself by the voltage, it defines the vehicle's scale."""
    misleads: float
    """The probability that the curve has misled us on an end of it that no reference point has shown."""
    window_s: int
    """The longest time over which the voltage is averaged."""
    definition: float
    """What SOC means is no sharper than this."""
    capacity: float
    """Of the filter's own Gaussian prior, which must be wider than what the next two describe."""
    worn_probability: float
    """That the capacity is far from the nameplate."""
    usual_capacity: float
    """The mean of a pack that is not."""
    reserve: float
    """Below the BMS's 0 %."""
    least_reserve: float
    """A smaller one is taken for an error of the BMS's count. It is negative where the BMS defines the scale."""


Kind = Literal["matched", "fitted", "lfp", "nmc", "other"]


class Priors(Strict):
    format: Literal[1] = 1
    noise: Noise
    kinds: dict[Kind, Prior]

    def of(self, pack: Pack) -> Prior:
        return self.kinds[kind_of(pack)]


def kind_of(pack: Pack) -> Kind:
    return "matched" if pack.matches_model else pack.cell.chemistry or "fitted"


@cache
def shipped_priors() -> Priors:
    return Priors.model_validate_json((files("cellward.cell") / "priors.json").read_bytes())
