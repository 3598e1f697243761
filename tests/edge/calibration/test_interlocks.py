"""Each interlock on the night that needs it. `make mutants` shows what happens there without it."""

import pytest

from cellward_depot.campaign.trial import Trial
from cellward_edge.calibration.routine.machine import RECOVERY_TRIGGERS
from cellward_edge.supervisor.interlocks import INTERLOCKS, LATCH
from tests.mutants.hazards import HAZARDS
from tests.mutants.removal import REMOVALS, removed

LATCHES = {lock.name for lock in INTERLOCKS if lock.reaction is LATCH} | {"cell voltage high"}  # it stays high


def test_every_guard_has_a_night_that_needs_it():
    assert set(HAZARDS) == set(REMOVALS)
    assert {cover for hazard in HAZARDS.values() for cover in hazard.covered_by} <= set(REMOVALS)


@pytest.mark.parametrize("name", [one.name for one in (*INTERLOCKS, *RECOVERY_TRIGGERS) if one.name != "storage"])
def test_an_interlock_stops_the_run_in_time_and_says_why(cells, name):
    night, _, covered_by = HAZARDS[name]
    words = "It was cancelled: the depot" if name == "cancelled" else f"“{name}”"
    with removed(covered_by):
        trial = Trial(night, cells)
        for until_s in range(300, int(night.window_s), 300):
            trial.advance(until_s)
            if any(words in event.reason for event in trial.gateway.events):
                break
        trial.advance(trial.vehicle.time_s - trial.night.opens_s + 30)
    assert any(words in event.reason for event in trial.gateway.events)
    assert trial.judge.violations == {}
    assert (trial.vehicle.circuit.power_w, trial.gateway.alarm_sent) == (0, name in LATCHES)
