"""An estimator for each pack, and what they say together."""

import math
from dataclasses import dataclass, field

from cellward.calibration.battery import Battery, describe
from cellward.cell.pack import Pack
from cellward.estimation.estimate import Estimate
from cellward.estimation.estimator import Estimator
from cellward.estimation.power.limits import PowerLimits
from cellward.estimation.signals.sample import Sample
from cellward.estimation.signals.screening import ASSUMED_TEMPERATURE_C
from cellward_edge.battery.activity import Activity, ActivityDetector
from cellward_edge.battery.feed import PackState
from cellward_edge.battery.parallel import combined_estimate, combined_limits
from cellward_edge.bus.readings import Readings
from cellward_edge.profile import Profile

CIRCUIT_IDLE_A = 0.1


@dataclass
class Monitor:
    profile: Profile
    pack: Pack
    readings: Readings
    pack_states: list[PackState]
    initial_soc: float | None = None
    estimators: list[Estimator] = field(init=False)
    estimates: list[Estimate] = field(init=False)
    activity: Activity = "silent"
    bus_failed: bool = False
    """We cannot hear the vehicle, so its silence says nothing."""
    _detector: ActivityDetector = field(default_factory=ActivityDetector)

    def __post_init__(self) -> None:
        sensors, tuning = self.profile.sensors, self.profile.tuning
        self.estimators = [
            Estimator(
                self.pack, initial_soc=self.initial_soc, sensors=sensors, tuning=tuning, saved=pack_state.estimator
            )
            for pack_state in self.pack_states
        ]
        self.estimates = [estimator.estimate() for estimator in self.estimators]

    @property
    def awake(self) -> bool:
        return self.activity not in ("asleep", "silent")

    @property
    def has_measured(self) -> bool:
        return any(pack_state.clock_s for pack_state in self.pack_states)

    def saved(self) -> list[PackState]:
        for pack_state, estimator in zip(self.pack_states, self.estimators, strict=True):
            pack_state.estimator = estimator.save()
        return self.pack_states

    def switch(self, pack: Pack) -> None:
        self.pack, self.estimators = pack, [estimator.with_pack(pack) for estimator in self.estimators]

    def miss(self, dt_s: float) -> None:
        """Time in which we did not listen."""
        for pack_state in self.pack_states:
            pack_state.silent_s += dt_s

    def step(self, dt_s: float) -> None:
        readings, was, heard = self.readings, self.activity, False
        for pack, pack_state in enumerate(self.pack_states):
            if not readings.is_fresh("current_a", pack):
                pack_state.miss(dt_s, self.bus_failed)
            else:
                self.estimates[pack] = pack_state.feed(self.estimators[pack], readings, pack, dt_s, self._isolated())
                heard = True
        if heard:
            c_rate = sum(readings.each("current_a")) / self.pack.capacity_ah / len(self.pack_states)
            self.activity = self._detector.heard(dt_s, readings, c_rate)
        else:
            were_quiet = all(pack_state.was_quiet for pack_state in self.pack_states)
            self.activity = self._detector.unheard(dt_s, may_sleep=were_quiet and not self.bus_failed)
        if was != self.activity and (was == "in_use" or self.activity == "asleep"):
            for estimator in self.estimators:
                estimator.key_off()

    def sample(self, pack: int, time_s: float) -> Sample:
        return self.pack_states[pack].sample(self.readings, pack, time_s, self._isolated())

    def _isolated(self) -> bool:
        """Parallel packs exchange current even with the traction contactors open, and the circuit bypasses them."""
        readings = self.readings
        bypassed = self.profile.calibration.circuit_w and not readings.mean("circuit_current_a") < CIRCUIT_IDLE_A
        return len(self.pack_states) == 1 and readings.mean("contactors_closed") == 0 and not bypassed

    def mean(self, name: str) -> float:
        """Of one field of the estimates, over the packs."""
        values: list[float] = [getattr(estimate, name) for estimate in self.estimates]
        return sum(values) / len(values)

    @property
    def bms_soc(self) -> float | None:
        known = [pack_state.bms_soc for pack_state in self.pack_states if pack_state.bms_soc is not None]
        return min(1.0, max(0.0, sum(known) / len(known))) if known else None

    @property
    def curable_doubt(self) -> float:
        return sum(estimator.curable_doubt for estimator in self.estimators) / len(self.estimators)

    def advised_soc(self) -> float | None:
        """What the vehicle would show if each pack's BMS took our advice; None if there is none."""
        shown = [pack_state.bms_soc for pack_state in self.pack_states if pack_state.bms_soc is not None]
        if len(shown) < len(self.pack_states):
            return None
        advice = [estimator.advised_soc(own) for estimator, own in zip(self.estimators, shown, strict=True)]
        if all(advised is None for advised in advice):
            return None
        return sum(own if advised is None else advised for own, advised in zip(shown, advice, strict=True)) / len(shown)

    @property
    def coldest_c(self) -> float:
        return min((c for c in self.readings.each("temperature_c") if not math.isnan(c)), default=ASSUMED_TEMPERATURE_C)

    def powers_w(self) -> list[float]:
        """What each pack gives now, with its sensor's learned offset taken off."""
        readings = self.readings
        return [
            (readings.latest("current_a", number) - estimate.current_offset_a) * readings.latest("voltage_v", number)
            for number, estimate in enumerate(self.estimates)
        ]

    def estimate(self) -> Estimate:
        """Of all packs together."""
        unheard = self.awake and any(pack_state.silent_s for pack_state in self.pack_states)
        return combined_estimate(self.estimates, {"current_missing"} if unheard else set())

    def limits(self) -> PowerLimits:
        return combined_limits([estimator.limits() for estimator in self.estimators])

    def battery(self) -> Battery:
        capacities_ah = self.mean("capacity_low_ah"), self.mean("capacity_high_ah")
        curves, error_v = self.estimators[0].curves(round(self.coldest_c)), self.profile.sensors.voltage_error_v
        return describe(self.pack, curves, len(self.pack_states), capacities_ah, error_v)
