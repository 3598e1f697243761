"""An estimator for each of a vehicle's packs, and what they say together."""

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

RIGHT_WITHIN = 0.015  # beyond the reference point's own error: a display in whole percent, and the cells' spread
BMS_DECIDES_WITHIN_S = 300.0  # of being heard after a full charge; some correct themselves only when they next wake


def is_right(bms_error: float, error: float) -> bool:
    return abs(bms_error) <= error + RIGHT_WITHIN


def sample_of(row: PackRow) -> Sample:
    time_s, amps, volts, coldest_c, low_v, high_v, hottest_c, bms_soc, odometer_km, _, silent_s, _ = row
    return Sample(time_s, amps, volts, coldest_c, low_v, high_v, hottest_c, False, bms_soc, odometer_km, silent_s)


class BatteryMonitor:
    """`saved` has an entry for each pack: its estimator's saved state, or None."""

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
        if initial_soc is not None:  # a user has stated it, so if the BMS differs, it is the BMS that is doubted
            for estimator in self.estimators:
                estimator.tracker.posterior.forget_bms_error()
        self.estimates = [estimator.estimate() for estimator in self.estimators]

    def take(self, pack: int, sample: Sample) -> Estimate:
        self.estimates[pack] = estimate = self.estimators[pack].step(sample)
        return estimate

    def mean(self, name: str) -> float:
        """Of one field of the estimates, over the packs."""
        values: list[float] = [getattr(estimate, name) for estimate in self.estimates]
        return sum(values) / len(values)

    def estimate(self) -> Estimate:
        """Of all packs together."""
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
        """Every pack must have earned it."""
        each = zip(self.estimators, self.estimates, strict=True)
        return all(estimator.track_record.trusted_for_s and not estimate.faults for estimator, estimate in each)

    @property
    def leads_bms(self) -> bool:
        return all(estimator.leads_bms for estimator in self.estimators)

    def advice_for(self, own_soc: float | None) -> float | None:
        """What a BMS that shows this by itself should show. It is for all packs, since their errors may cancel."""
        if own_soc is None or not self.is_trusted:
            return None
        soc, low, high = map(self.mean, ("soc", "soc_low", "soc_high"))
        if self.leads_bms:
            return followed_soc(own_soc, soc, low)
        if low <= own_soc <= high:
            return None
        return advised_soc(own_soc, soc, low, high, max(one.possible_buffer for one in self.estimators))
