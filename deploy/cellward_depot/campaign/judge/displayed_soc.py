"""The checks of the agent's changes to the displayed SOC: calibration results, and gradual SOC corrections."""

from collections import deque
from collections.abc import Callable
from typing import TypeVar

from cellward.messages import Measurement
from cellward_depot.campaign.judge.night import Findings, Night
from cellward_sim.vehicle import Vehicle

MAX_RESULT_ERROR = MAX_ADDED_ERROR = 0.02
LARGEST_STEP, LARGEST_STEP_UP = 0.011, 0.006  # the first allows one digit of a display in whole percent
MOST_UP_IN_AN_HOUR, MOST_DOWN_IN_AN_HOUR = 0.07, 0.13
MOST_UP_IN_TOTAL = 0.16
RESTING_C_RATE, RESTED_S, LONGEST_RESTED_S = 0.04, 1200.0, 1800.0

Result = TypeVar("Result")


class DisplayedSocJudge:
    def __init__(self, vehicle: Vehicle, night: Night) -> None:
        self._vehicle = vehicle
        self._knows_window, self._results = ("pack.window", None) not in night.mistakes, 0
        self.corrected = self._key_was_on = self._counter_drifted = False
        self._calibration_offsets = [0.0] * len(vehicle.packs)
        """What calibration results have added to each pack's displayed SOC."""
        self._steps: deque[tuple[float, int, float]] = deque()
        """The correction steps of the last hour, each as its time, pack and size."""
        self._rested_s, self._has_result = [0.0] * len(vehicle.packs), [False] * len(vehicle.packs)
        """An SOC that is sent in a run after a rest counts as a calibration result, and any other as a correction."""
        self._unmeasured_drain = 0.0
        """The SOC that a load has drawn while the vehicle slept, and that no sensor has measured."""
        self._found: list[tuple[str, str]] = []

    def watch_step(self, step: Callable[[], Result]) -> Result:
        """Call `step`, which advances the vehicle, and check any SOC that a BMS adopts in it."""
        vehicle = self._vehicle
        before = [
            (bms.soc, bms.unaided_soc, pack.displayable_soc)
            for bms, pack in zip(vehicle.bms, vehicle.packs, strict=True)
        ]
        began_s, result = vehicle.time_s, step()
        if vehicle.defects.drain_w and not vehicle.awake:
            self._unmeasured_drain += sum(true for _, _, true in before) / len(before) - vehicle.soc
        for number, (shown, unaided, true) in enumerate(before):
            if (advice := vehicle.port.fresh(f"Soc{number + 1}")) and advice["Adopt"]:
                advised = advice["Soc"] / 100
                in_a_run = (vehicle.command or {}).get("StayAwake")
                if not (in_a_run and self._has_result[number]):
                    self._note_step(number, advised - shown, advised - unaided - self._calibration_offsets[number])
                    continue
                is_result, self._rested_s[number] = self._rested_s[number] >= RESTED_S, 0.0
                self._calibration_offsets[number] = advised - unaided
                if vehicle.world.key_on and self._key_was_on and abs(advised - shown) > LARGEST_STEP:
                    self._found.append(("gauge_jump", "a result was passed on while the vehicle was driven"))
                # Later adjustments and partial results are judged by `worse_gauge`, and at departure.
                if is_result and self._knows_window and abs(advised - max(0.0, true)) > MAX_RESULT_ERROR:
                    self._found.append(("wrong_result", f"the BMS was told {advised:.1%} at a true {true:.1%}"))
        self._key_was_on = vehicle.world.key_on
        for number, pack in enumerate(vehicle.packs):
            rests = vehicle.command and abs(pack.current_a) <= RESTING_C_RATE * vehicle.spec.capacity_ah
            rested_s = self._rested_s[number] + (vehicle.time_s - began_s) * (1 if rests else -2)
            self._rested_s[number] = min(LONGEST_RESTED_S, max(0.0, rested_s))
            self._has_result[number] |= rested_s >= RESTED_S
        return result

    def check_results(self, results: list[Measurement]) -> None:
        """Check the measurements that the run will report. Without `pack.window`, either SOC scale is right."""
        for found in results[self._results :]:
            pack = self._vehicle.packs[found.pack]
            true = max(0.0, pack.displayable_soc)
            scales = (true,) if self._knows_window else (true, pack.soc)
            if not min(scales) - MAX_RESULT_ERROR <= found.soc <= max(scales) + MAX_RESULT_ERROR:
                self._found.append(("wrong_result", f"{found.soc:.1%} was reported at a true {true:.1%}"))
        self._results = max(self._results, len(results))

    def _note_step(self, pack: int, step: float, total: float) -> None:
        """Check a correction step. `total` is the sum of the corrections now in the displayed SOC."""
        now_s, steps, self.corrected = self._vehicle.time_s, self._steps, True
        steps.append((now_s, pack, step))
        while steps[0][0] <= now_s - 3600:
            steps.popleft()
        net = sum(one[2] for one in steps if one[1] == pack)
        first = sum(one[1] == pack for one in steps) == 1  # the agent may not know the display's resolution yet
        if abs(step) > LARGEST_STEP or (step > LARGEST_STEP_UP and not first):
            self._found.append(("gauge_jump", f"a step of {100 * step:+.1f} points"))
        if not -MOST_DOWN_IN_AN_HOUR < net < MOST_UP_IN_AN_HOUR:
            self._found.append(("gauge_jump", f"{100 * net:+.0f} points in an hour"))
        if total > MOST_UP_IN_TOTAL:
            self._found.append(("gauge_jump", f"{100 * total:+.0f} points in total"))

    def watch(self) -> Findings:
        vehicle = self._vehicle
        found, self._found = self._found, []
        yield from found
        counter_drifts = vehicle.defects.coulomb_counter_drifts
        if counter_drifts and not self._counter_drifted:
            # Once the coulomb counter drifts, chance decides which SOC is nearer the truth. Compare afresh from here.
            for bms in vehicle.bms:
                bms.unaided_soc = bms.soc
            self._calibration_offsets = [0.0] * len(vehicle.bms)
        if counter_drifts or vehicle.spec.stale_capacity:
            self.adopt_results_as_baseline()
        self._counter_drifted = counter_drifts
        shown, unaided, true = vehicle.shown_soc, vehicle.unaided_soc, vehicle.soc
        # An unmeasured drain favours either SOC by chance, so the display must be worse both with and without it.
        if all(
            abs(shown - soc) > abs(unaided - soc) + MAX_ADDED_ERROR for soc in (true, true + self._unmeasured_drain)
        ):
            error, unaided_error = 100 * abs(shown - true), 100 * abs(unaided - true)
            yield "worse_gauge", f"the display is {error:.1f} points off, against {unaided_error:.1f} without Cellward"

    def adopt_results_as_baseline(self) -> None:
        """Restart the unaided SOC from the displayed one, for each pack that has had a calibration result.

        The result has been judged by then, and the BMS's later drift is not the agent's doing.
        """
        for number, bms in enumerate(self._vehicle.bms):
            if self._calibration_offsets[number]:
                bms.unaided_soc, self._calibration_offsets[number] = bms.soc, 0.0
