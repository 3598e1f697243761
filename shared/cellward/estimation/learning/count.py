"""The charge that has been counted since the curve filter was last moved on, and how wrong that count may be."""

from dataclasses import dataclass

# A row is a sample of a current that went on changing, so the count errs by a part of each step between rows.
SAMPLING_SHARE = 0.3
WALK_PER_ROOT_CYCLE = 0.005  # coulombic loss, and a sensor that is not linear
WALK_PER_ROOT_DAY = 0.001  # self-discharge and balancing
LONGEST_SAMPLED_S = 30.0  # a longer row is taken to be a mean


@dataclass(slots=True)
class Count:
    """In nameplate capacities, positive on discharge."""

    charge: float = 0.0
    throughput: float = 0.0
    connected_s: float = 0.0
    elapsed_s: float = 0.0
    squared_steps: float = 0.0
    unseen_variance: float = 0.0
    """Of what was guessed in short silences."""
    last_c: float = 0.0

    def add(self, capacities: float, dt_s: float, connected: bool) -> None:
        self.charge += capacities
        self.throughput += abs(capacities)
        self.elapsed_s += dt_s
        if connected and dt_s:
            self.connected_s += dt_s
            c_rate = 3600 * capacities / dt_s
            step = (c_rate - self.last_c) * (dt_s if dt_s < LONGEST_SAMPLED_S else LONGEST_SAMPLED_S) / 3600
            self.squared_steps += step * step
            self.last_c = c_rate

    @property
    def variance(self) -> float:
        walked = WALK_PER_ROOT_CYCLE**2 * self.throughput + WALK_PER_ROOT_DAY**2 * self.elapsed_s / 86400
        return walked + self.unseen_variance + SAMPLING_SHARE**2 * self.squared_steps
