"""A gateway that restarts at a bad moment, and bookings and alarms that come at one."""

import pytest

from cellward.messages import Booking, Desired
from cellward_depot.campaign.faults import Fault
from cellward_depot.campaign.gateway import EPOCH
from tests.edge.calibration.nights import HOUR, advance_to, night


@pytest.mark.parametrize("after_s", [0, 3, 30])
def test_a_restart_around_a_result_does_not_take_our_own_correction_for_charge(cells, after_s):
    trial = night(cells, Fault("agent_killed", after_s, 60, phase="level"), method="transfer", soc=0.3, window_h=18)
    assert trial.run().violations == {}


def test_a_restarted_agent_sends_no_command_to_a_vehicle_on_the_road(cells):
    silent = Fault("silent_message", 610, signal="Circuit")
    trial = night(cells, Fault("agent_killed", 600, 100), Fault("early_departure", 650), silent)
    for until_s in range(660, 760):
        trial.advance(until_s)
        assert not (trial.vehicle.command or {}).get("StayAwake")
    assert "“key on”" in trial.gateway.events[-1].reason


@pytest.mark.parametrize(("down_s", "state"), [(100, "done"), (1000, "aborted")])
def test_after_a_long_gap_a_run_needs_the_cloud_to_discharge_again(cells, down_s, state):
    outcome = night(cells, Fault("broker_outage", 30), Fault("agent_killed", 600, down_s), window_h=14).run()
    assert (outcome.record.state, outcome.violations) == (state, {})


def test_a_restart_on_a_full_disk_leaves_a_plugged_vehicle_to_its_charger(cells):
    trial = night(cells, Fault("agent_killed", 600, 100), Fault("disk_full", 610))
    for until_s in range(660, 760):
        trial.advance(until_s)
        assert not (trial.vehicle.command or {}).get("StayAwake")


def test_another_bookings_earlier_time_to_be_ready_ends_the_run(cells):
    trial = night(cells, soc=0.5, window_h=14)
    advance_to(trial, "discharge")
    sooner = Booking(id="sooner", start=EPOCH, ready_by=trial.gateway.now + 2 * HOUR, ready_soc=0.85, method="rest")
    trial.gateway.book(*trial.gateway.desired.bookings, sooner)
    trial.advance(2 * HOUR)
    assert trial.vehicle.shown_soc > 0.84


def test_an_alarm_that_is_cleared_after_a_repair_in_sleep_stays_cleared(cells):
    trial = night(cells, Fault("isolation_fault", -1190), abilities={"charge_source": "generator"}, window_h=14)
    trial.advance(600)
    trial.vehicle.defects.isolation, gateway = False, trial.gateway
    alarm = gateway.agent.runner.state.alarm
    gateway.desired = Desired(revision=9, bookings=gateway.desired.bookings, cleared_alarm=alarm)
    trial.advance(1500)
    assert (bool(alarm), gateway.agent.runner.state.alarm, gateway.events[-1].state) == (True, None, "running")
