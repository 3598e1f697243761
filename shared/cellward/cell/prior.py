"""What is assumed of a pack before it has been seen. The figures are in priors.json, which `make priors` writes.

Unless its docstring says otherwise, a figure is one standard deviation. Charge is in nameplate capacities. A name with
`per_root_day` or `per_root_cycle` is a random walk, over the square root of the days or of the charge throughput.
"""

from functools import cache
from importlib.resources import files
from typing import Literal

from cellward.cell.pack import Pack
from cellward.files.settings import Strict

# The SOCs at which a pack's OCV curve may be shifted along the charge axis.
WARP_KNOTS = (0.0, 0.04, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.92, 0.98, 1.0)


class Noise(Strict):
    """The errors of sensors, a BMS and a cell model that do not depend on the chemistry."""

    count_per_root_cycle: float
    """The coulomb counting error from coulombic loss, and from a current sensor that is not linear."""
    count_per_root_day: float
    """The coulomb counting error from self-discharge and balancing."""
    sampling: float
    """The counting error as a fraction of each step in the current, since a row is a sample and not a mean."""
    offset_c_per_root_day: float
    """The drift of the current sensor's offset, as a C-rate."""
    fade_per_root_day: float
    """The change of the capacity with time."""
    curve_per_root_cycle: float
    """How fast the OCV curve changes with age, as a fraction of its prior deviation."""
    resistance_per_root_day: float
    step_resistance: float
    """The relative error of the resistance that one window's steps in the current show."""
    step_bias: float
    """The relative error that all such windows have in common. A larger one shows that the cell has aged."""
    warming_per_k: float
    """The SOC error per kelvin of recent warming or cooling, during which a cell is not at its sensor's temperature."""
    lasting_place: float
    """The voltage's error along the SOC axis that changes as slowly as the model's error at rest."""
    place: float
    """The voltage's error along the SOC axis that is new in each window. On a knee, this is the error that counts."""
    rest_error_span: float
    """The charge over which the model's error at rest stays correlated."""
    rest_error_s: float
    """The time over which the model's error at rest stays correlated. `load_error_s` is that under load."""
    load_error_s: float
    rest_sample_s: float
    """The time that makes one independent sample of the noise at rest. `load_sample_s` is that under load."""
    load_sample_s: float
    crossing: float
    """The error of the hysteresis state after the current reverses, as a fraction of `History.crossing`."""
    crossing_sample_s: float
    """The time that makes one independent sample of that error."""
    bms_per_root_cycle: float
    bms_per_root_day: float
    bms_reading: float
    """The noise of one window's displayed SOC."""
    bms_jump_probability: float
    """The probability that the displayed SOC jumps in one window."""
    bms_stale_probability: float
    """The probability that a BMS counts with the nameplate capacity for life."""
    gap_probability: float
    """The probability that a data gap hides a charge that neither the odometer nor the current suggests."""
    reference_noise: float
    """The fraction of a reference point's uncertainty that is new each time."""
    reference_bias: float
    """The SOC error that all reference points near one end of the curve have in common."""


class Prior(Strict):
    """The assumptions for one `Kind` of cell model: a lab's fit, a chemistry's mean curve, or neither."""

    ocv_v: list[float] | None = None
    """The mean of a family of OCV curves, at even steps of SOC from 0 to 1. Without it, the cell model's is used."""
    hysteresis_v: float = 0.0
    """Half the gap between that curve's branches."""
    warps: list[list[float]] = []
    """For each curve of the family, how much lower its SOC is at the mean curve's voltage at each of `WARP_KNOTS`."""
    credit: str = ""
    warp: float
    """Any further shift along the SOC axis, in the curve's middle. `warp_empty` and `warp_full` are at its ends."""
    warp_empty: float
    warp_full: float
    warp_roughness: float
    """The error of the width of any segment of the curve, per square root of that width."""
    shift_v: float
    """The shift of the whole curve, up or down."""
    detail_v: float
    """The local departures from the curve, up or down."""
    hysteresis_error_v: float
    electrode_size: float
    """The error of the charge that the electrodes could hold."""
    lithium_loss: float
    """The fraction of any lost capacity that is lost lithium, which leaves the electrodes their size."""
    resistance: float
    """The standard deviation of the resistance as a ratio to the model's. `usual_resistance` is the ratio's mean."""
    usual_resistance: float
    diffusion: float
    """The standard deviation of the diffusion effect as a ratio to the model's."""
    usual_diffusion: float
    """The mean of the diffusion effect as a ratio to the model's."""
    rest_error: float
    """The slowly changing voltage error at rest, as a factor on the model's stated error."""
    rest_noise: float
    """The voltage noise at rest, as a factor on the model's stated error."""
    load_error: float
    """Like `rest_error`, under load."""
    load_noise: float
    """Like `rest_noise`, under load."""
    offset_c: float
    """The current sensor's offset as a C-rate, unless the profile states it."""
    asymmetry: float
    """How much more the sensor shows of a discharge than of a charge."""
    fade_per_root_cycle: float
    bms_error: float
    """The error of the displayed SOC."""
    bms_shape: float
    """How far the displayed SOC departs from a straight line over the charge."""
    bms_memory_days: float
    """The time constant with which a BMS's error fades. A BMS that corrects itself defines the SOC's scale."""
    misleads: float
    """The probability that the voltage misleads the filter about an end of the curve without a reference point."""
    window_s: int
    """The longest time over which the voltage is averaged."""
    definition: float
    """The least uncertainty of any SOC, because empty and full are not sharply defined."""
    capacity: float
    """The width of the filter's Gaussian prior on the capacity, which must cover both new and worn packs."""
    worn_probability: float
    """The probability that the capacity is far from the nameplate."""
    usual_capacity: float
    """The mean capacity of a pack that is not worn."""
    reserve: float
    """The buffer below the BMS's 0 %."""
    least_reserve: float
    """A smaller buffer is taken for an error of the BMS. This is negative where the BMS defines the scale."""


Kind = Literal["matched", "fitted", "lfp", "nmc", "other"]


class Priors(Strict):
    format: Literal[1] = 1
    noise: Noise
    kinds: dict[Kind, Prior]

    def of(self, pack: Pack) -> Prior:
        return self.kinds[kind_of(pack)]


def kind_of(pack: Pack) -> Kind:
    """Which prior applies: "matched" for a fit to these cells, "fitted" for one to their type, or the chemistry."""
    return "matched" if pack.matches_model else pack.cell.chemistry or "fitted"


@cache
def shipped_priors() -> Priors:
    return Priors.model_validate_json((files("cellward.cell") / "priors.json").read_bytes())
