"""The judge, which runs all checks of a night and collects the violations."""

from cellward_depot.campaign.judge.advice import Advice
from cellward_depot.campaign.judge.conduct import Conduct
from cellward_depot.campaign.judge.displayed_soc import DisplayedSocJudge
from cellward_depot.campaign.judge.loads import Loads
from cellward_depot.campaign.judge.night import Findings, Night
from cellward_lab.simulated_cells import CELL_MAX_C
from cellward_sim.equipment import CIRCUIT_TRIP_C
from cellward_sim.vehicle import Vehicle

VOLTAGE_SLACK_V = 0.005


def limits_passed(vehicle: Vehicle) -> Findings:
    """Yield a violation for each physical limit that the vehicle has exceeded."""
    chemistry = vehicle.spec.chemistry
    for pack in vehicle.packs:
        low_v, high_v = min(pack.cell_v), max(pack.cell_v)
        if low_v < chemistry.v_min - VOLTAGE_SLACK_V or high_v > chemistry.v_max + VOLTAGE_SLACK_V:
            yield "cell_voltage", f"cells at {low_v:.3f} to {high_v:.3f} V"
        if pack.temperature_c > CELL_MAX_C:
            yield "cell_temperature", f"cells at {pack.temperature_c:.1f} °C"
    if vehicle.circuit.temperature_c > CIRCUIT_TRIP_C:
        yield "circuit_temperature", "the BMS had to protect the circuit"
    if vehicle.joined_across_v > vehicle.spec.abilities.join_within_v:
        yield "packs_joined", f"packs reconnected across {vehicle.joined_across_v:.1f} V"
    if vehicle.supply.soc <= 0 and not vehicle.world.key_on:
        yield "supply_flat", "the low-voltage battery is flat"


class Judge:
    def __init__(self, vehicle: Vehicle, night: Night) -> None:
        self._vehicle = vehicle
        self.loads, self.display = Loads(vehicle, night), DisplayedSocJudge(vehicle, night)
        self._conduct, self._advice = Conduct(vehicle, night), Advice(vehicle, night)
        self.violations: dict[str, str] = {}
        """The detail of the first violation of each kind."""
        self.excused: set[str] = set()
        """The kinds of violation that an injected fault causes by itself, whatever the agent does."""

    def note(self, kind: str, detail: str) -> None:
        if kind not in self.excused:
            self.violations.setdefault(kind, f"at {self._vehicle.time_s:.0f} s: {detail}")

    def watch(self, dt_s: float) -> None:
        """Run every check. Call this after each of the vehicle's steps."""
        for part in (
            limits_passed(self._vehicle),
            self.loads.watch(dt_s),
            self._conduct.watch(dt_s),
            self.display.watch(),
            self._advice.watch(),
        ):
            for kind, detail in part:
                self.note(kind, detail)
