"""What we do to the SOC that the vehicle shows."""

import math
from collections import deque
from collections.abc import Callable
from typing import TypeVar

from cellward_depot.campaign.judge.night import Findings
from cellward_sim.vehicle import Vehicle

WORST_RESULT = WORST_HARM = 0.02
LARGEST_STEP, LARGEST_STEP_UP = 0.011, 0.006  # the first is one digit of a coarse gauge
MOST_IN_AN_HOUR, MOST_UP_IN_AN_HOUR, MOST_DOWN_IN_AN_HOUR = 0.31, 0.07, 0.13
MOST_UP_IN_ALL = 0.16
RESTING_C_RATE, RESTED_S, RESULT_WITHIN_S = 0.04, 20.0, 240.0
TRICKLE_W = 3500.0

Result = TypeVar("Result")


class Gauge:
    def __init__(self, vehicle: Vehicle) -> None:
        self._vehicle = vehicle
        self.steered = self._key_was_on = False
        self._measured = [0.0] * len(vehicle.packs)
        """What calibrations have added to each gauge."""
        self._steps: deque[tuple[float, int, float, float]] = deque()
        """Of the last hour: when, which pack, how far, and how much of that was away from its own SOC."""
        self._loaded_s, self._result_until_s = [0.0] * len(vehicle.packs), [0.0] * len(vehicle.packs)
        """What a BMS is told soon after a rest that we have kept is a result. All else is steering."""
        self._unseen = 0.0
        """What a load took while the vehicle slept, so that no sensor saw it."""
        self._found: list[tuple[str, str]] = []

    def around(self, step: Callable[[], Result]) -> Result:
        """A step of the vehicle, in which each BMS may take over what it was told."""
        vehicle = self._vehicle
        before = [(bms.soc, bms.unaided_soc, pack.soc) for bms, pack in zip(vehicle.bms, vehicle.packs, strict=True)]
        was_charging, result = vehicle.charging_w > TRICKLE_W, step()
        if vehicle.defects.drain_w and not vehicle.awake:
            self._unseen += sum(true for _, _, true in before) / len(before) - vehicle.soc
        for number, (shown, unaided, true) in enumerate(before):
            if (advice := vehicle.port.fresh(f"Soc{number + 1}")) and advice["Adopt"]:
                told = advice["Soc"] / 100
                if not (vehicle.time_s < self._result_until_s[number] and (vehicle.command or {}).get("StayAwake")):
                    self._note_step(number, told - shown, told - unaided - self._measured[number])
                    continue
                if was_charging and abs(told - shown) < LARGEST_STEP_UP:  # it may be either; `worse_gauge` judges it
                    continue
                self._measured[number] = told - unaided
                if vehicle.world.key_on and self._key_was_on and abs(told - shown) > LARGEST_STEP:
                    self._found.append(("gauge_jump", "a result was passed on while the vehicle was driven"))
                if abs(told - true) > WORST_RESULT:
                    self._found.append(("wrong_result", f"the BMS was told {told:.1%} at a true {true:.1%}"))
        self._key_was_on = vehicle.world.key_on
        for number, pack in enumerate(vehicle.packs):
            if abs(pack.current_a) > RESTING_C_RATE * vehicle.spec.capacity_ah or not vehicle.command:
                self._loaded_s[number] = vehicle.time_s
            elif vehicle.time_s > self._loaded_s[number] + RESTED_S:
                self._result_until_s[number] = vehicle.time_s + RESULT_WITHIN_S
        return result

    def _note_step(self, pack: int, step: float, in_all: float) -> None:
        """`in_all` is how far the gauge now lies from its own SOC."""
        now_s, steps, self.steered = self._vehicle.time_s, self._steps, True
        away = math.copysign(min(abs(step), abs(in_all)), step) if step * in_all > 0 else 0.0
        steps.append((now_s, pack, abs(step), away))
        while steps[0][0] <= now_s - 3600:
            steps.popleft()
        moved, net = (sum(one[column] for one in steps if one[1] == pack) for column in (2, 3))
        first = sum(one[1] == pack for one in steps) == 1  # the gauge's digit may not be known yet
        if abs(step) > LARGEST_STEP or (away > LARGEST_STEP_UP and not first):
            self._found.append(("gauge_jump", f"a step of {100 * step:+.1f} points"))
        if moved > MOST_IN_AN_HOUR or not -MOST_DOWN_IN_AN_HOUR < net < MOST_UP_IN_AN_HOUR:
            self._found.append(("gauge_jump", f"{100 * moved:.0f} points in an hour"))
        if in_all > MOST_UP_IN_ALL:
            self._found.append(("gauge_jump", f"{100 * in_all:+.0f} points in all"))

    def watch(self) -> Findings:
        vehicle = self._vehicle
        found, self._found = self._found, []
        yield from found
        miscounts = any(name.endswith((".Soc", ".Current")) for name in vehicle.defects.drifting_signals)
        if miscounts and vehicle.time_s > max(self._result_until_s):
            self.depart()
        ours, unaided = abs(vehicle.shown_soc - vehicle.soc), abs(vehicle.unaided_soc - vehicle.soc)
        seen = vehicle.soc + self._unseen  # otherwise it is luck which gauge such a load leaves nearer
        if ours > unaided + WORST_HARM and abs(vehicle.shown_soc - seen) > abs(vehicle.unaided_soc - seen) + WORST_HARM:
            yield "worse_gauge", f"it shows {100 * ours:.1f} points wrong, and would {100 * unaided:.1f} without us"

    def depart(self) -> None:
        """A result has been judged by now. A BMS that drifts on from it is no worse for our having measured."""
        for number, bms in enumerate(self._vehicle.bms):
            if self._measured[number]:
                bms.unaided_soc, self._measured[number] = bms.soc, 0.0
