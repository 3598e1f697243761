"""What a vehicle was doing, judged from its log: its trips, and whether it was in use, charging or parked."""

import math
from dataclasses import dataclass

from cellward.estimation.signals.gaps import QUIET_C_RATE, UNMOVED_KM
from cellward.messages import Activity, Trip

LONGEST_HALT_S = 300.0  # without the key's signal, a red light or a descent must not end a trip
DRIVING_C_RATE = 0.1  # without a speed or an odometer, more current than this means driving; heating takes less
MOVING_KMH, FASTEST_KMH = 1.0, 220.0
LONGEST_GAP_IN_A_TRIP_S = 2 * 3600.0


@dataclass
class Moment:
    """The vehicle's state at the start of a trip, or when it last moved."""

    at: float
    soc: float
    bms_soc: float | None
    odometer_km: float | None
    energy_kwh: float
    """The net energy discharged since the trip began."""


@dataclass
class TripFinder:
    """Finds trips in a log that has no key signal, from the speed, the odometer or else the current."""

    start: Moment | None = None
    last_moved: Moment | None = None
    energy_kwh: float = 0.0
    odometer_km: float | None = None

    def has_moved(self, step_s: float, speed_kmh: float, odometer_km: float, c_rate: float, is_gap: bool) -> bool:
        """Whether the vehicle moved in this step.

        Distance that was driven in a long data gap does not count, since the odometer does not show when it was driven.
        """
        step_km = odometer_km - (self.odometer_km or math.nan)
        self.odometer_km = odometer_km if odometer_km > 0 else self.odometer_km
        if MOVING_KMH < speed_kmh < FASTEST_KMH:
            return True
        if is_gap:
            return step_km > UNMOVED_KM and step_s < LONGEST_GAP_IN_A_TRIP_S
        return step_km > 0 if self.odometer_km else speed_kmh != 0 and c_rate > DRIVING_C_RATE

    def was_parked_until(self, at: float) -> bool:
        """Whether the vehicle was parked from when it last moved until `at`.

        A short data gap in which it went on driving does not count as parking.
        """
        if (last := self.last_moved) is None or at - last.at < LONGEST_HALT_S:
            return False
        drove_on = last.odometer_km and self.odometer_km and self.odometer_km > last.odometer_km + 1
        return not drove_on or at - last.at > LONGEST_GAP_IN_A_TRIP_S

    def extend(self, at: float, soc: float, bms_soc: float | None) -> None:
        """Extend the open trip to this moment, or start a trip."""
        self.energy_kwh = self.energy_kwh if self.start else 0.0
        self.last_moved = Moment(at, soc, bms_soc, self.odometer_km, self.energy_kwh)
        self.start = self.start or self.last_moved

    def activity(self, at: float, c_rate: float) -> Activity:
        if self.last_moved and at - self.last_moved.at < LONGEST_HALT_S:
            return "in_use"
        return "charging" if c_rate < -QUIET_C_RATE else "parked"

    def end(self) -> Trip | None:
        """Close the open trip, and return it unless it had no duration."""
        start, end, self.start, self.last_moved = self.start, self.last_moved, None, None
        if not (start and end and end.at > start.at):
            return None
        return Trip(
            at=end.at,
            start=start.at,
            distance_km=round(max(0.0, end.odometer_km - start.odometer_km), 2)
            if start.odometer_km and end.odometer_km
            else None,
            energy_kwh=round(end.energy_kwh, 3),
            start_soc=round(start.soc, 4),
            end_soc=round(end.soc, 4),
            bms_swing=None if start.bms_soc is None or end.bms_soc is None else round(start.bms_soc - end.bms_soc, 4),
        )
