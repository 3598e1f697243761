"""The choice of the simulation's time step: as long as possible, but short enough to resolve what the agent does."""

from cellward_edge.agent import Agent
from cellward_edge.calibration.routine.run import Phase
from cellward_sim.vehicle import Vehicle

SHORT_S, MEDIUM_S, LONG_S = 1.0, 8.0, 60.0
FAST_PHASES = {Phase.WAKE, Phase.TEST_MAIN, Phase.TEST_BACKUP, Phase.TEST_LOAD, Phase.JOIN, Phase.RELEASE}
FAST_FOR_S = 200.0  # longer than any of those phases may last
TEST_CHARGE_FLOWS_W = 2000.0  # above this power, the test charge has begun
NEAR_MINIMUM_V, NEAR_MAXIMUM_V = 0.25, 0.15  # steps are shorter this close to a cell's voltage limits


def run_activity(agent: Agent) -> object:
    """Return a value that changes whenever a phase, a load or a charger hold of the calibration begins or ends."""
    run, commands = agent.runner.state.run, agent.runner.commands
    return run and commands and (run.phase, commands.loading, commands.hold_charger)


def longest_step_s(agent: Agent, vehicle: Vehicle) -> float:
    routine = agent.runner.routine
    if any(held_s < FAST_FOR_S for held_s in agent.runner.supervisor.holding_s.values()) and vehicle.awake:
        return SHORT_S if routine or not agent.runner.state.alarm else LONG_S
    if routine is None:
        return LONG_S
    if routine.run.phase in FAST_PHASES and routine.stage.elapsed_s < FAST_FOR_S:
        return SHORT_S
    test_charging = routine.run.phase is Phase.TEST_CHARGE and vehicle.charging_w > TEST_CHARGE_FLOWS_W
    spec, discharging = vehicle.spec, vehicle.circuit.power_w or vehicle.transfer_w
    sagging = discharging and vehicle.lowest_cell_v < spec.chemistry.v_min + NEAR_MINIMUM_V
    heating = vehicle.defects.cooler_fouling > 1 and vehicle.circuit.power_w
    overcharging = not spec.enforces_limits and vehicle.highest_cell_v > spec.chemistry.v_max - NEAR_MAXIMUM_V
    changes_quickly = routine.keep_alive.is_on or (overcharging and vehicle.charging_w)
    return MEDIUM_S if test_charging or sagging or heating or changes_quickly else LONG_S
