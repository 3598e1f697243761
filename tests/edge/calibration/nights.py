"""Nights of a simulated vehicle with the real agent."""

from dataclasses import fields, replace

from cellward_depot.campaign.scenario import Scenario
from cellward_depot.campaign.trial import Trial
from cellward_sim.spec import BUS, VehicleSpec

HOUR = 3600


def scenario(*faults, method="discharge", abilities=None, known_soc_error=0.0, window_h=12, **more):
    """A bus at 20 % whose BMS shows 30 %. For "transfer" it has two packs."""
    able = {"transfer": {"transfer_w": 40e3}, "charge": {"max_soc": 1.0}}.get(method, {}) | (abilities or {})
    packs = {"packs": 2, "capacity_ah": 200} if method == "transfer" else {}
    usual = VehicleSpec(abilities=BUS.model_copy(update=able), soc=0.2, bms_error=0.1, ambient_c=22, **packs)
    own = {field.name: more.pop(field.name) for field in fields(Scenario) if field.name in more}
    return Scenario(replace(usual, **more), method, window_h * HOUR, known_soc_error, faults, **own)


def night(cells, *faults, **settings):
    return Trial(scenario(*faults, **settings), cells)


def run_of(trial):
    return trial.gateway.agent.runner.state.run


def advance_to(trial, phase):
    """Returns the time in the window at which the phase was reached."""
    for until_s in range(0, 12 * HOUR, 5):
        trial.advance(until_s)
        if run_of(trial) and run_of(trial).phase == phase:
            return until_s
    raise AssertionError(f"the run never reached {phase}")
