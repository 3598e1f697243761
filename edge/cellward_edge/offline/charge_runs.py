"""Detects a wrong unit of time or current in a file, from more charge flowing one way than the battery can hold."""

from dataclasses import dataclass

MOST_CAPACITIES = 5  # a nameplate may be off by half, or be of one pack in three; a unit is off by 60 or more
RESTING_C_RATE = 0.02
LEAST_ROWS = 20  # a single long step is a gap, and says nothing of units


@dataclass(slots=True)
class ChargeRuns:
    """Sums the charge of each run: an unbroken charge or discharge."""

    largest_ah: float = 0.0
    _run_ah: float = 0.0
    _possible_ah: float = 0.0
    _impossible_ah: float = 0.0
    _impossible_rows: int = 0

    def interrupt(self) -> None:
        """End the run at a data gap, in which anything may have flowed. A charger's log shows only charges."""
        self._run_ah = 0.0

    def add(self, current_a: float, step_s: float, capacity_ah: float) -> None:
        if step_s > 0 and abs(current_a) > RESTING_C_RATE * capacity_ah:
            step_ah = current_a * step_s / 3600
            self._run_ah = self._run_ah + step_ah if self._run_ah * step_ah > 0 else step_ah
            if abs(self._run_ah) <= MOST_CAPACITIES * capacity_ah:
                self._possible_ah += abs(step_ah)
            else:
                self._impossible_ah += abs(step_ah)
                self._impossible_rows += 1
                self.largest_ah = max(self.largest_ah, abs(self._run_ah))

    @property
    def are_impossible(self) -> bool:
        """Whether most charge flowed in impossible runs. A sensor that sticks for a day gives only one of them."""
        return self._impossible_rows >= LEAST_ROWS and self._impossible_ah > self._possible_ah
