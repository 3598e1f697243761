"""One estimator for each of a vehicle's packs, and their combined estimate, power limits and advice to the BMS."""

from collections.abc import Sequence
from statistics import fmean

from cellward.cell.pack import Pack
from cellward.estimation.estimate import Estimate
from cellward.estimation.estimator import Estimator
from cellward.estimation.power.gains import Tuning
from cellward.estimation.power.limits import PowerLimits
from cellward.estimation.signals.sample import Sample, Sensors
from cellward.estimation.soc.advice import advised_soc, followed_soc
from cellward.files.pack.row import PackRow
from cellward.monitoring.parallel import combined_estimate, combined_limits

# Added to a reference point's own error, to allow for a display in whole percent and for the cells' spread.
RIGHT_WITHIN = 0.015
# How long a BMS may take to correct its SOC after a full charge. Only time with data counts: some do it on waking.
BMS_DECIDES_WITHIN_S = 300.0


def is_right(bms_error: float, error: float) -> bool:
    """Whether the BMS's SOC agrees with a reference point that has the uncertainty `error`."""
    return abs(bms_error) <= error + RIGHT_WITHIN


def sample_of(row: PackRow) -> Sample:
    time_s, amps, volts, coldest_c, low_v, high_v, hottest_c, bms_soc, odometer_km, _, silent_s, _ = row
    return Sample(time_s, amps, volts, coldest_c, low_v, high_v, hottest_c, False, bms_soc, odometer_km, silent_s)


class BatteryMonitor:
    """Runs an estimator for each of a vehicle's packs.

    `saved` has an entry for each pack: its estimator's saved state, or None.
    """

    def __init__(
        self,
        pack: Pack,
        sensors: Sensors,
        tuning: Tuning,
        saved: Sequence[str | None] = (None,),
        initial_soc: float | None = None,
    ) -> None:
        self.pack = pack
        self.estimators = [
            Estimator(pack, initial_soc=initial_soc, sensors=sensors, tuning=tuning, saved=state) for state in saved
        ]
        if initial_soc is not None:  # a user has stated it, so if the BMS differs, the BMS is taken to be wrong
            for estimator in self.estimators:
                estimator.tracker.posterior.forget_bms_error()
        self.estimates = [estimator.estimate() for estimator in self.estimators]

    def take(self, pack: int, sample: Sample) -> Estimate:
        """Give one pack's estimator its next sample."""
        self.estimates[pack] = estimate = self.estimators[pack].step(sample)
        return estimate

    def mean(self, name: str) -> float:
        """The mean over the packs of one field of their estimates."""
        values: list[float] = [getattr(estimate, name) for estimate in self.estimates]
        return sum(values) / len(values)

    def estimate(self) -> Estimate:
        """The estimate for all packs together."""
        return combined_estimate(self.estimates, set())

    def pack_limits(self, pack: int) -> PowerLimits:
        return self.estimators[pack].limits()

    def limits(self) -> PowerLimits:
        return combined_limits([self.pack_limits(pack) for pack in range(len(self.estimators))])

    @property
    def counting_uncertainty(self) -> float:
        return fmean(estimator.counting_uncertainty for estimator in self.estimators)

    @property
    def is_trusted(self) -> bool:
        """Whether every pack's estimator has a track record that allows advice, and reports no fault."""
        each = zip(self.estimators, self.estimates, strict=True)
        return all(estimator.track_record.trusted_for_s and not estimate.faults for estimator, estimate in each)

    @property
    def leads_bms(self) -> bool:
        """Whether the display should follow our estimate: in every pack it beats the BMS, which hides no buffer."""
        return all(estimator.leads_bms for estimator in self.estimators)

    def advice_for(self, own_soc: float | None) -> float | None:
        """The SOC that the vehicle should display, or None if the BMS needs no correction or we are not trusted.

        `own_soc` is the BMS's SOC without our corrections. The advice is for all packs, since their errors may cancel.
        """
        if own_soc is None or not self.is_trusted:
            return None
        soc, low, high = map(self.mean, ("soc", "soc_low", "soc_high"))
        if self.leads_bms:
            return followed_soc(own_soc, soc, low)
        if low <= own_soc <= high:
            return None
        return advised_soc(own_soc, soc, low, high, max(one.possible_buffer for one in self.estimators))
