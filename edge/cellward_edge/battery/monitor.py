"""An estimator for each pack, fed from the bus, through the vehicle's sleep and the bus's gaps."""

import math
from dataclasses import dataclass, field
from typing import Literal

from cellward.calibration.battery import Battery, describe
from cellward.cell.pack import Pack
from cellward.estimation.estimate import Estimate
from cellward.estimation.estimator import Estimator
from cellward.estimation.power.limits import PowerLimit, PowerLimits
from cellward.estimation.signals.faults import Fault
from cellward.estimation.signals.sample import Sample
from cellward.estimation.signals.screening import ASSUMED_TEMPERATURE_C
from cellward.estimation.signals.silence import QUIET_C_RATE
from cellward_edge.bus.readings import SLOW_STALE_S, STALE_S, Readings
from cellward_edge.profile import Profile

MOMENT_S = 0.001
CIRCUIT_IDLE_A = 0.1
LONGEST_HALT_S = 300.0  # without the key's signal, a red light or a descent must not end a trip

Activity = Literal["in_use", "parked", "charging", "asleep", "silent"]


@dataclass
class PackState:
    """What is saved of one pack."""

    clock_s: float = 0.0
    silent_s: float = 0.0
    was_quiet: bool = False
    bms_soc: float | None = None
    awake_s: float = 0.0
    deaf: bool = False
    """We could not hear the bus in this silence, and no BMS's count can say afterwards what flowed."""
    reported_anchors: int = 0
    estimator: str | None = None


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
    _halted_s: float = math.inf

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
        was, heard = self.activity, False
        for number, pack_state in enumerate(self.pack_states):
            if self.readings.age_s("current_a", number) > STALE_S:
                pack_state.silent_s += dt_s
                pack_state.deaf |= self.bus_failed and pack_state.bms_soc is None
                pack_state.was_quiet &= not pack_state.deaf
            else:
                self._feed(number, pack_state, dt_s)
                heard = True
        self.activity = self._activity(heard, dt_s)
        if was != self.activity and (was == "in_use" or self.activity == "asleep"):
            for estimator in self.estimators:
                estimator.key_off()

    def _feed(self, number: int, pack_state: PackState, dt_s: float) -> None:
        readings, estimator = self.readings, self.estimators[number]
        bms_soc, current_a = readings.mean("bms_soc", number, SLOW_STALE_S), readings.mean("current_a", number)
        if pack_state.deaf:
            pack_state.clock_s, pack_state.silent_s, pack_state.deaf = (
                pack_state.clock_s + pack_state.silent_s,
                0.0,
                False,
            )
            estimator.step(Sample(pack_state.clock_s, math.nan, math.nan))
        pack_state.awake_s = dt_s if pack_state.silent_s else pack_state.awake_s + dt_s
        pack_state.clock_s += pack_state.silent_s + dt_s
        self.estimates[number] = estimator.step(self.sample(number, pack_state.clock_s))
        pack_state.silent_s = 0.0
        pack_state.was_quiet = abs(current_a) < QUIET_C_RATE * self.pack.capacity_ah and not self._in_use()
        if not math.isnan(bms_soc):
            pack_state.bms_soc = readings.latest("bms_soc", number)

    def sample(self, pack: int, time_s: float) -> Sample:
        readings, pack_state = self.readings, self.pack_states[pack]
        fresh_s = min(
            SLOW_STALE_S, pack_state.awake_s - MOMENT_S
        )  # what was heard before a silence is no witness of it
        return Sample(
            time_s,
            readings.mean("current_a", pack),
            readings.mean("voltage_v", pack),
            readings.mean("temperature_c", pack, SLOW_STALE_S),
            readings.mean("cell_min_v", pack),
            readings.mean("cell_max_v", pack),
            readings.mean("temperature_max_c", pack, SLOW_STALE_S),
            self._isolated(),
            readings.mean("bms_soc", pack, fresh_s),
            readings.mean("odometer_km", 0, fresh_s),
            pack_state.silent_s,
        )

    def _isolated(self) -> bool:
        """Parallel packs exchange current even with the traction contactors open, and the circuit bypasses them."""
        readings = self.readings
        bypassed = self.profile.calibration.circuit_w and not readings.mean("circuit_current_a") < CIRCUIT_IDLE_A
        return len(self.pack_states) == 1 and readings.mean("contactors_closed") == 0 and not bypassed

    def _in_use(self) -> bool:
        readings = self.readings
        return any(readings.was_on(name) and readings.age_s(name) <= SLOW_STALE_S for name in ("key_on", "speed_kmh"))

    def _activity(self, heard: bool, dt_s: float) -> Activity:
        self._halted_s += dt_s
        if not heard:
            return (
                "asleep"
                if not self.bus_failed and all(pack_state.was_quiet for pack_state in self.pack_states)
                else "silent"
            )
        c_rate = sum(self.readings.each("current_a")) / self.pack.capacity_ah / len(self.pack_states)
        if self.readings.age_s("key_on") <= SLOW_STALE_S:
            self._halted_s = math.inf
        elif self._in_use() or c_rate > QUIET_C_RATE:
            self._halted_s = 0.0
        if self._in_use() or self._halted_s < LONGEST_HALT_S:
            return "in_use"
        return "charging" if c_rate < -QUIET_C_RATE else "parked"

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
        return min((c for c in self.readings.each("temperature_c") if c == c), default=ASSUMED_TEMPERATURE_C)

    def powers_w(self) -> list[float]:
        """What each pack gives now, with its sensor's learned offset taken off."""
        readings = self.readings
        return [
            (readings.latest("current_a", number) - estimate.current_offset_a) * readings.latest("voltage_v", number)
            for number, estimate in enumerate(self.estimates)
        ]

    def estimate(self) -> Estimate:
        """Of all packs together."""
        packs = len(self.estimates)
        unheard: set[Fault] = {
            "current_missing" for pack_state in self.pack_states if pack_state.silent_s and self.awake
        }
        resistances = [estimate.resistance_share for estimate in self.estimates if estimate.resistance_share]
        return Estimate(
            self.mean("soc"),
            self.mean("soc_low"),
            self.mean("soc_high"),
            packs * self.mean("capacity_ah"),
            packs * self.mean("capacity_low_ah"),
            packs * self.mean("capacity_high_ah"),
            packs * self.mean("current_offset_a"),
            max(resistances, default=None),
            tuple(sorted({fault for estimate in self.estimates for fault in estimate.faults} | unheard)),
        )

    def limits(self) -> PowerLimits:
        """Of all packs in parallel, which the weakest pack sets."""
        each = [estimator.limits() for estimator in self.estimators]

        def together(ways: list[dict[int, PowerLimit]]) -> dict[int, PowerLimit]:
            weakest = {seconds: min(way[seconds] for way in ways) for seconds in ways[0]}
            return {seconds: PowerLimit(len(each) * watts, binding) for seconds, (watts, binding) in weakest.items()}

        method = min(limits.method for limits in each)
        return PowerLimits(together([x.discharge for x in each]), together([x.charge for x in each]), method)

    def battery(self) -> Battery:
        capacities_ah = self.mean("capacity_low_ah"), self.mean("capacity_high_ah")
        curves, error_v = self.estimators[0].curves(round(self.coldest_c)), self.profile.sensors.voltage_error_v
        return describe(self.pack, curves, len(self.pack_states), capacities_ah, error_v)
