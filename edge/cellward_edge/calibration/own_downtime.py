"""Learns in which hours of the week the vehicle stands idle, for calibrating without the cloud."""

from dataclasses import dataclass, field

HOUR_S = 3600
WEEK_H = 168
LEARNED_AFTER_S = 14 * 86400
FORGOTTEN_AFTER_S = 42 * 86400
GUARD_H = 1  # kept free before the next use, for an early start or a change to summer time
LONGEST_WINDOW_H = 16


@dataclass
class OwnDowntime:
    watched_s: float = 0.0
    last_used: list[float] = field(default_factory=lambda: [0.0] * WEEK_H)
    """For each hour of the week, when the vehicle was last in use in it."""
    fullest: dict[int, float] = field(default_factory=dict)
    """For each of the last seven days, the highest SOC displayed in use, which is the SOC at departure."""

    def observe(self, now: float, dt_s: float, in_use: bool, shown_soc: float | None) -> None:
        self.watched_s += dt_s
        if in_use:
            self.last_used[int(now // HOUR_S) % WEEK_H] = now
            today = int(now // 86400)
            self.fullest = {day: soc for day, soc in self.fullest.items() if today - 7 < day < today} | {
                today: max(self.fullest.get(today, 0.0), shown_soc or 0.0)
            }

    def idle_until(self, now: float) -> float | None:
        """Until when the vehicle can be expected to stand idle, or None while there is too little history.

        Use in the present hour of the week is ignored, since the vehicle is evidently parked.
        """
        if self.watched_s < LEARNED_AFTER_S:
            return None
        hour = int(now // HOUR_S)
        used = (h for h in range(1, LONGEST_WINDOW_H) if now - self.last_used[(hour + h) % WEEK_H] < FORGOTTEN_AFTER_S)
        return float((hour + next(used, LONGEST_WINDOW_H) - GUARD_H) * HOUR_S)
