"""The vehicle's battery monitor. It feeds each pack's estimator from the CAN readings, through sleep and outages."""

import math
from collections.abc import Sequence
from functools import partial, reduce
from statistics import fmean
from typing import Literal

from cellward.calibration.battery import Battery, describe
from cellward.cell.pack import Pack
from cellward.cell.type_prior import TypePrior
from cellward.estimation.estimate import Estimate
from cellward.estimation.estimator import Estimator
from cellward.estimation.power.limits import PowerLimits
from cellward.estimation.signals.bms import FREE_RANGE
from cellward.estimation.signals.consistency import outside_cells_v
from cellward.estimation.signals.sample import Sample
from cellward.estimation.signals.screening import ASSUMED_TEMPERATURE_C
from cellward.estimation.soc.ends import ENDED_FOR_S
from cellward.messages import Activity, Commissioning, ReferencePointReport, Status
from cellward.monitoring.battery import BatteryMonitor
from cellward.monitoring.cells import CellTracker
from cellward.monitoring.parallel import combined_estimate, lower_limits
from cellward.monitoring.status import status_of
from cellward_edge.battery.activity import ActivityDetector
from cellward_edge.battery.feed import PackState
from cellward_edge.battery.model_trial import ModelTrial, Score
from cellward_edge.battery.plausibility import PlausibilityCheck
from cellward_edge.battery.soc_correction import BmsCorrection
from cellward_edge.bus.readings import Readings
from cellward_edge.profile import Profile

CIRCUIT_IDLE_A = 0.1  # the discharge circuit counts as off below this current
MODEL_CHECKED_BELOW_C = 0.3  # a C-rate; under more load, a worn cell's resistance would pass for another chemistry
DISPLAY_WITHIN = 0.3  # the largest SOC error that any BMS is taken to have
MODEL_WITHIN_V = 0.06  # the model's allowed voltage error, enough for a worn cell that has only just come to rest
IN_STEP_WITHIN = 0.02  # a displayed SOC this close to our estimate follows it
CATCHES_UP_WITHIN_S = 86400.0  # if the display stays further off for longer, our correction does not reach it
MODEL_CHECKED_EVERY_S = 30.0


class Monitor(BatteryMonitor):
    def __init__(
        self,
        profile: Profile,
        pack: Pack,
        readings: Readings,
        pack_states: list[PackState],
        initial_soc: float | None = None,
    ) -> None:
        super().__init__(
            pack, profile.sensors, profile.tuning, [pack_state.estimator for pack_state in pack_states], initial_soc
        )
        self.profile, self.readings, self.pack_states = profile, readings, pack_states
        self.trials: list[ModelTrial] = []
        """One trial for each pack, while a published model is on trial."""
        self.activity: Activity = "silent"
        self.type_prior: TypePrior | None = None
        self._in_step_at_s: float | None = None
        self.bus_failed = False
        """Whether our CAN port has failed, so that a lack of frames does not mean that the vehicle sleeps."""
        self.draws_when_open = False
        """Whether commissioning has shown a load that bypasses the traction contactors."""
        self._detector, self._model_checks = ActivityDetector(), dict[int, tuple[float, float]]()

    @property
    def awake(self) -> bool:
        return self.activity not in ("asleep", "silent")

    @property
    def has_measured(self) -> bool:
        return any(pack_state.clock_s for pack_state in self.pack_states)

    def saved(self) -> list[PackState]:
        for pack_state, estimator in zip(self.pack_states, self.estimators, strict=True):
            pack_state.estimator = estimator.save()
        for trial in self.trials:
            trial.score.rival = trial.rival.save()
        return self.pack_states

    def begin_trial(self, pack: Pack, scores: list[Score]) -> None:
        """Put a model on trial. `scores` is filled, unless it holds those of a trial that a restart interrupted."""
        if len(scores) != len(self.estimators):
            scores[:] = [Score(estimator.time_s) for estimator in self.estimators]
        restored = partial(Estimator, pack, sensors=self.profile.sensors, tuning=self.profile.tuning)
        self.trials = [
            ModelTrial(own, restored(saved=score.rival) if score.rival else own.with_pack(pack), score)
            for own, score in zip(self.estimators, scores, strict=True)
        ]

    def _with_rival(self, pack: int) -> list[Estimator]:
        """The pack's estimator, followed by that of the model on trial if there is one."""
        return [self.estimators[pack], *(trial.rival for trial in self.trials[pack : pack + 1])]

    def calibrate(self, pack: int, soc: float, error: float) -> None:
        self.estimates[pack], *_ = [estimator.calibrate(soc, error) for estimator in self._with_rival(pack)]

    def bms_was_set(self, pack: int) -> None:
        """Note that the BMS has adopted a measured SOC, which counts as its own from then on."""
        self.pack_states[pack].correction.start_afresh()
        for estimator in self._with_rival(pack):
            estimator.bms_was_set()

    def switch(self, pack: Pack) -> None:
        self.pack, self.estimators = pack, [estimator.with_pack(pack) for estimator in self.estimators]
        self.trials = []
        self.take_type_prior(self.type_prior)

    def take_type_prior(self, prior: TypePrior | None) -> None:
        self.type_prior = prior
        for estimator in self.estimators:
            estimator.rely_on(prior)

    def forget_packs(self, older_than_s: float) -> None:
        """Start afresh after a pack swap that long ago. An estimator that began after the swap keeps its state."""
        for pack, pack_state in enumerate(self.pack_states):
            pack_state.correction, pack_state.plausibility = BmsCorrection(), PlausibilityCheck()
            if pack_state.clock_s + pack_state.silent_s > older_than_s:
                pack_state.cells = CellTracker()
                for estimator in self._with_rival(pack):
                    estimator.start_again()
                self.estimates[pack] = self.estimators[pack].estimate()
        self.take_type_prior(self.type_prior)

    def rely_on(self, record: Commissioning | None) -> None:
        """Apply what commissioning found of the sensors. That stays true even if another of its checks has failed."""
        self.correct_voltages((record and record.pack_voltage_errors) or [])
        offset_w = (
            self.profile.sensors.current_offset_c
            * self.pack.capacity_ah
            * self.pack.series
            * self.pack.cell.limits.v_min
        )
        self.draws_when_open = bool(record and (record.standing_open_w or 0.0) > offset_w)

    def correct_voltages(self, errors: list[float]) -> None:
        """Take these known relative errors off the packs' voltages, so that they raise no plausibility fault."""
        errors_now = {pack: error for pack, error in enumerate(errors) if error}
        for pack, pack_state in enumerate(self.pack_states):
            if errors_now.get(pack) != self.readings.voltage_errors.get(pack) and pack_state.plausibility.outside_v:
                pack_state.plausibility = PlausibilityCheck()
        self.readings.voltage_errors = errors_now

    def miss(self, dt_s: float) -> None:
        """Add time in which the agent did not run to each pack's data gap."""
        for pack_state in self.pack_states:
            pack_state.silent_s += dt_s

    def step(self, dt_s: float) -> None:
        readings, was, heard = self.readings, self.activity, False
        for pack in readings.packs:
            if not readings.is_fresh("current_a", pack):
                self._miss(pack, dt_s)
            else:
                self._feed(pack, dt_s)
                heard = True
        if heard:
            c_rate = sum(readings.each("current_a")) / self.pack.capacity_ah / len(self.pack_states)
            self.activity = self._detector.heard(dt_s, readings, c_rate)
        else:
            were_quiet = all(pack_state.was_quiet for pack_state in self.pack_states)
            self.activity = self._detector.unheard(dt_s, may_sleep=were_quiet and not self.bus_failed)
        if was != self.activity and (was == "in_use" or self.activity == "asleep"):
            for estimator in (*self.estimators, *(trial.rival for trial in self.trials)):
                estimator.key_off()

    def _miss(self, pack: int, dt_s: float) -> None:
        """Extend a pack's data gap, and recognise a full charge after which the vehicle went to sleep at once."""
        pack_state = self.pack_states[pack]
        pack_state.miss(dt_s, self.bus_failed)
        if pack_state.silent_s >= ENDED_FOR_S and not self.bus_failed:
            was_full, *_ = [estimator.fall_silent() for estimator in self._with_rival(pack)]
            if was_full:
                pack_state.was_quiet, self.estimates[pack] = True, self.estimators[pack].estimate()

    def _feed(self, pack: int, dt_s: float) -> None:
        pack_state, was = self.pack_states[pack], self.pack_states[pack].own_soc
        samples = pack_state.samples(self.readings, pack, dt_s, self.pack.capacity_ah, self._isolated())
        for sample in samples:
            self.take(pack, sample)
            for trial in self.trials[pack : pack + 1]:
                trial.rival.step(sample)
        mean_v, estimate = sample.voltage_v / self.pack.series, self.estimates[pack]
        if self.trials and not estimate.faults:
            self.trials[pack].compare(mean_v)
        reference_count = self.estimators[pack].track_record.count
        largest_offset_a = 2 * self.profile.sensors.current_offset_c * self.pack.capacity_ah
        pack_state.plausibility.observe_open(
            dt_s, sample.isolated and abs(sample.current_a) > largest_offset_a, reference_count
        )
        if was is not None and pack_state.own_soc is not None and not sample.silent_s:
            counted = sample.current_a * dt_s / 3600 / estimate.capacity_ah
            at_an_end = not FREE_RANGE[0] < was < FREE_RANGE[1]
            own_fall = counted if at_an_end else was - pack_state.own_soc
            outside_v = outside_cells_v(mean_v, sample.cell_min_v, sample.cell_max_v)
            pack_state.plausibility.observe(dt_s, own_fall, counted, outside_v, reference_count)

    def sample(self, pack: int, time_s: float) -> Sample:
        return self.pack_states[pack].sample(self.readings, pack, time_s, self._isolated())

    def _isolated(self) -> bool:
        """Whether no current can flow in the pack, so that its sensor shows only an offset.

        Open traction contactors are not enough: parallel packs exchange current, and the discharge circuit bypasses the
        contactors.
        """
        readings = self.readings
        bypassed = self.profile.calibration.circuit_w and not readings.mean("circuit_current_a") < CIRCUIT_IDLE_A
        return (
            len(self.pack_states) == 1
            and readings.mean("contactors_closed") == 0
            and not (bypassed or self.draws_when_open)
        )

    @property
    def bms_soc(self) -> float | None:
        """The vehicle's displayed SOC: the mean of the packs' latest values."""
        known = [pack_state.bms_soc for pack_state in self.pack_states if pack_state.bms_soc is not None]
        return min(1.0, max(0.0, sum(known) / len(known))) if known else None

    @property
    def own_soc(self) -> float | None:
        """What the vehicle would show without our SOC correction."""
        own = [pack_state.own_soc for pack_state in self.pack_states if pack_state.own_soc is not None]
        return sum(own) / len(own) if len(own) == len(self.pack_states) else None

    def bms_error(self, pack: int) -> float:
        """One pack's displayed SOC less our estimate."""
        return self.readings.latest("bms_soc", pack) - self.estimates[pack].soc

    def mean_bms_error(self, against: Literal["soc", "soc_low"] = "soc") -> float:
        """The vehicle's displayed SOC less our estimate, or less the low end of our interval."""
        return (self.bms_soc or 0.0) - self.mean(against)

    def flag_sensors_implausible(self) -> None:
        """Raise a plausibility fault for every pack, which lasts until its next reference point."""
        for pack_state, estimator in zip(self.pack_states, self.estimators, strict=True):
            pack_state.plausibility.since_reference_point = estimator.track_record.count

    def has_plausibility_fault(self, pack: int) -> bool:
        return self.pack_states[pack].plausibility.has_fault(self.estimators[pack].track_record.count)

    @property
    def is_trusted(self) -> bool:
        return super().is_trusted and not any(map(self.has_plausibility_fault, self.readings.packs))

    def unexplained_v(self, pack: int) -> float:
        """How far the fullest cell lies outside all that the cell model allows near the displayed SOC."""
        cell_v, shown = self.readings.latest("cell_max_v", pack), self.pack_states[pack].bms_soc
        if shown is None or math.isnan(cell_v):
            return 0.0
        miss_v = partial(self.estimators[pack].model_miss_v, cell_v)
        return min(0.0, miss_v(max(0.0, shown - DISPLAY_WITHIN))) or max(0.0, miss_v(min(1.0, shown + DISPLAY_WITHIN)))

    def may_have_other_cells(self, pack: int, within_s: float = 0.0) -> bool:
        """Whether the cell model failed to explain the voltage at the latest check, or `within_s` before that.

        Once our estimate is trusted the answer is no, since the displayed SOC is then more likely wrong than the model.
        """
        if self.estimators[pack].track_record.trusted_for_s:
            return False
        checked_s, failed_s = self._model_checks.get(pack, (-math.inf, math.nan))
        unloaded = abs(self.readings.latest("current_a", pack)) < MODEL_CHECKED_BELOW_C * self.pack.capacity_ah
        if unloaded and (now_s := self.pack_states[pack].clock_s) >= checked_s + MODEL_CHECKED_EVERY_S:
            checked_s, failed_s = now_s, now_s if abs(self.unexplained_v(pack)) > MODEL_WITHIN_V else failed_s
            self._model_checks[pack] = checked_s, failed_s
        return failed_s >= checked_s - within_s

    def status(self, now: float, advises: bool, reference_points: Sequence[ReferencePointReport] = ()) -> Status:
        """The part of the vehicle's status that describes the battery and its displayed SOC."""
        corrections = [pack_state.correction for pack_state in self.pack_states]
        corrects = advises and self.profile.steer_bms and all(correction.follows for correction in corrections)
        clock_s = self.pack_states[0].clock_s
        if self._in_step_at_s is None or abs(self.mean_bms_error()) < IN_STEP_WITHIN:
            self._in_step_at_s = clock_s
        corrects &= clock_s < self._in_step_at_s + CATCHES_UP_WITHIN_S
        limiting = (estimator for pack in self.readings.packs for estimator in self._limiting(pack))
        weakest = min(limiting, key=lambda estimator: estimator.limits(all_horizons=False).discharge[10].power_w)
        display_fields = {
            "limit_cause": weakest.limit_cause,
            "limit_by_trial": weakest not in self.estimators or None,
            "steered_by": round(fmean(correction.offset for correction in corrections), 4) or None,
            "follows_estimate": (corrects and self.is_trusted and self.leads_bms) or None,
        }
        status = status_of(self, now, self.activity, self.bms_soc, self.own_soc, reference_points)
        return status.model_copy(update=display_fields)

    def advised_soc(self) -> float | None:
        return self.advice_for(self.own_soc)

    @property
    def coldest_c(self) -> float:
        return min((c for c in self.readings.each("temperature_c") if not math.isnan(c)), default=ASSUMED_TEMPERATURE_C)

    def powers_w(self) -> list[float]:
        """Each pack's present discharge power, with its current sensor's learned offset taken off."""
        readings = self.readings
        return [
            (readings.latest("current_a", number) - estimate.current_offset_a) * readings.latest("voltage_v", number)
            for number, estimate in enumerate(self.estimates)
        ]

    def estimate(self) -> Estimate:
        """The estimate of all packs together."""
        unheard = self.awake and any(pack_state.silent_s for pack_state in self.pack_states)
        return combined_estimate(self.estimates, {"current_missing"} if unheard else set())

    def _limiting(self, pack: int) -> list[Estimator]:
        """The estimators whose lowest power limits count. A model on trial is one only if it has the same OCV curve."""
        return [one for one in self._with_rival(pack) if one.pack.cell.fingerprint == self.pack.cell.fingerprint]

    def pack_limits(self, pack: int) -> PowerLimits:
        return reduce(lower_limits, (estimator.limits() for estimator in self._limiting(pack)))

    def battery(self) -> Battery:
        """The description of the battery with which calibrations are planned."""
        capacities_ah = self.mean("capacity_low_ah"), self.mean("capacity_high_ah")
        curves, error_v = self.estimators[0].curves(round(self.coldest_c)), self.profile.sensors.voltage_error_v
        return describe(self.pack, curves, len(self.pack_states), capacities_ah, error_v)
