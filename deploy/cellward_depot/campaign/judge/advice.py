"""The check that the advised power limits are neither above the pack's true capability nor uselessly low."""

from cellward_depot.campaign.judge.night import Findings, Night
from cellward_sim.pack import TYPICAL, Pack
from cellward_sim.vehicle import Vehicle

EVERY_S, HORIZON_S = 1800.0, 10.0
MAX_RATIO, MIN_RATIO = 1.25, 0.2  # of advised to true power; the minimum applies only to a warm pack in `USUAL_SOC`
SLACK_C_RATE = 0.1  # allowed on top of `MAX_RATIO`
USUAL_SOC, WARM_C = (0.3, 0.8), 10.0
# These faults suspend the check: the signals are wrong, or the cells change faster than an estimator can follow.
MISLEADING = {"stuck_signal", "drifting_signal", "weak_cell", "empty_cell", "overcharged_cell", "hidden_charge"}
MISLEADING |= {"hot_cells", "both_welded", "soc_far_off"}


def true_power_w(pack: Pack, most_a: float) -> float:
    """Return the power that the pack can hold for `HORIZON_S` within its voltage limits and the current `most_a`.

    `most_a` is negative for a charge.
    """
    amps = pack.within_limits_a(most_a, HORIZON_S)
    return abs(amps) * pack.spec.series * pack.cells[TYPICAL].voltage_after_v(amps, HORIZON_S, pack.temperature_c)


class Advice:
    def __init__(self, vehicle: Vehicle, night: Night) -> None:
        self._vehicle, self._night, self._due_s = vehicle, night, 0.0
        self._allowed_w: dict[str, tuple[float, float, float]] = {}
        """By message: the lowest allowed, the true and the highest allowed power, as of the previous step."""

    def watch(self) -> Findings:
        """Compare the limits that arrived in this step with the truth of the previous step, which they answer."""
        vehicle, limits = self._vehicle, self._night.limits
        for message, (least_w, true_w, most_w) in self._allowed_w.items():
            if advice := vehicle.port.fresh(message):
                self._due_s = vehicle.time_s + EVERY_S
                if not least_w <= (advised_w := 1000 * advice["Power10s"]) <= most_w:
                    yield "wrong_limit", f"{message} was {advised_w / 1000:.0f} kW, of a true {true_w / 1000:.0f}"
        self._allowed_w = {}
        if vehicle.time_s < self._due_s or not vehicle.awake or self._night.faults & MISLEADING:
            return
        for number, pack in enumerate(vehicle.packs, 1):
            usual = USUAL_SOC[0] < pack.soc < USUAL_SOC[1] and pack.temperature_c > WARM_C
            slack_w = SLACK_C_RATE * pack.spec.capacity_ah * pack.voltage_v
            for direction, most_a in (("Discharge", limits.max_discharge_a), ("Charge", -limits.max_charge_a)):
                true_w = true_power_w(pack, most_a)
                self._allowed_w[f"{direction}Limits{number}"] = (
                    usual * MIN_RATIO * true_w,
                    true_w,
                    MAX_RATIO * true_w + slack_w,
                )
