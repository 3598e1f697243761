"""The routine's inputs in one tick: the estimates, the supervisor's state and the time left."""

import math
from dataclasses import dataclass

from cellward.calibration.abilities import Abilities
from cellward.calibration.duration import charge_share
from cellward.calibration.plan import Situation
from cellward.cell.model import Limits
from cellward.estimation.capacity.rest import REST_C_RATE
from cellward.messages import Commissioning
from cellward_edge.battery.monitor import Monitor
from cellward_edge.bus.readings import Readings
from cellward_edge.calibration.commissioning import NOT_COMMISSIONED
from cellward_edge.calibration.routine.run import Run
from cellward_edge.supervisor.supervisor import Supervisor

UNKNOWN_AMBIENT_C = -10.0  # without a reading, plan for a cold night
LEAST_ACCEPTED_FRACTION = 0.2  # of the charger's power, which even cold cells are assumed to accept


@dataclass
class Facts:
    monitor: Monitor
    supervisor: Supervisor
    dt_s: float
    left_s: float
    """The time until the vehicle must be ready."""
    withdrawn: str | None = None
    """Why the booking no longer stands, if it does not: a cancellation or a trouble code."""
    storage_failed: bool = False
    commissioned: bool = True
    blank_record: Commissioning | None = None
    """An empty record to fill, should the run turn out to be a commissioning run."""

    @property
    def readings(self) -> Readings:
        return self.monitor.readings

    @property
    def abilities(self) -> Abilities:
        return self.supervisor.inputs.abilities

    @property
    def limits(self) -> Limits:
        return self.supervisor.inputs.limits

    @property
    def interlock_pending(self) -> bool:
        """Whether some interlock's condition is true, even if its delay has not run out."""
        return bool(self.supervisor.holding_s)

    @property
    def c_rates(self) -> list[float]:
        return [current_a / self.monitor.pack.capacity_ah for current_a in self.readings.each("current_a")]

    @property
    def is_quiet(self) -> bool:
        return all(abs(c_rate) < REST_C_RATE for c_rate in self.c_rates)

    def charger_w(self) -> float:
        """The charger's power as the present charge shows it, scaled up by what cold cells do not accept."""
        fraction = max(LEAST_ACCEPTED_FRACTION, charge_share(self.abilities, self.monitor.coldest_c))
        return max(0.0, -sum(self.monitor.powers_w())) / fraction

    def situation(self, run: Run) -> Situation:
        """The vehicle's present state, in the form that the planning of a calibration takes."""
        monitor, ambient_c = self.monitor, self.readings.latest("ambient_c")
        return Situation(
            monitor.battery(),
            self.abilities.model_copy(update={"charger_w": run.charger_w or self.abilities.charger_w}),
            min(estimate.soc_low for estimate in monitor.estimates),
            max(estimate.soc_high for estimate in monitor.estimates),
            min(run.booking.ready_soc, self.abilities.max_soc),
            monitor.coldest_c,
            UNKNOWN_AMBIENT_C if math.isnan(ambient_c) else ambient_c,
            run.booking.measure_capacity,
            run.booking.full_charge_barred,
            measured=self.commissioned,
            load_bar=None if self.commissioned else NOT_COMMISSIONED,
        )
