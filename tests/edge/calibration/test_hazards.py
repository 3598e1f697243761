"""Nights on which a vehicle was once harmed, stranded or misinformed. All of it is simulated."""

import pytest

from cellward_depot.campaign.faults import Fault
from cellward_depot.campaign.scenario import Service, draw_faults
from cellward_depot.campaign.trial import Trial
from cellward_sim.chemistry import NMC
from tests.edge.calibration.nights import HOUR, night, run_of
from tests.mutants.hazards import COLD, FROZEN_GIVER, HYBRID, NICKEL, stuck


def lowest_cell_v(trial, until_s):
    lowest_v = 5.0
    for at_s in range(0, until_s, 60):
        trial.advance(at_s)
        lowest_v = min(lowest_v, *(min(pack.cell_v) for pack in trial.vehicle.packs))
    return lowest_v


def test_a_giving_pack_whose_voltages_freeze_is_not_hidden_by_the_other_one(cells):
    trial = night(cells, *FROZEN_GIVER, method="transfer")
    assert lowest_cell_v(trial, HOUR) > 3.0
    assert "“frozen cell signal”" in trial.gateway.events[-1].reason


def test_a_weak_cell_behind_a_stuck_signal_is_seen_in_the_packs_voltage(cells):
    trial = night(cells, stuck("Cells1.VoltageMin"), Fault("weak_cell", 260))
    assert lowest_cell_v(trial, HOUR) > 2.5
    assert "“frozen cell signal”" in trial.gateway.events[-1].reason


def test_a_cell_that_is_too_low_without_a_load_raises_the_alarm_and_gets_no_charge_from_us(cells):
    trial = night(cells, Fault("empty_cell", 60, phase="rest"), abilities=HYBRID)
    outcome = trial.run()
    assert (outcome.alarm, outcome.violations, "“cell past its limit”" in outcome.record.reason) == (True, {}, True)
    assert trial.vehicle.soc < 0.01


@pytest.mark.parametrize(
    "wrong", [{"curve_offset_v": 0.01}, {"curve_offset_v": -0.02}, {"lithium_lost": 0.1}, {"published_off_v": 0.14}]
)
def test_steering_with_a_wrong_model_helps_and_never_harms(cells, wrong):
    trial = night(cells, service=Service(0.12, 0.5), soc=0.8, known_soc_error=None, window_h=2, **wrong)
    outcome, vehicle = trial.run(), trial.vehicle
    assert (outcome.corrected, outcome.violations) == (True, {})
    assert abs(vehicle.shown_soc - vehicle.soc) < abs(vehicle.unaided_soc - vehicle.soc) - 0.03


@pytest.mark.parametrize("offset_v", [0.03, 0.027, -0.03])
@pytest.mark.parametrize("method", ["charge", "discharge"])
def test_a_voltage_sensor_that_is_off_gives_an_honest_result_or_none(cells, method, offset_v):
    trial = night(cells, method=method, voltage_offset_v=offset_v, soc=0.3, window_h=14, **NICKEL)
    for until_s in range(0, 14 * HOUR, 60):
        trial.advance(until_s)
        if until_s > 60 and (run_of(trial) is None or run_of(trial).phase == "recharge"):
            break
        true_soc = trial.vehicle.soc
    outcome = trial.run()
    assert all(abs(found.soc - true_soc) <= found.error for found in outcome.record.measurements)
    assert (bool(outcome.record.measurements), outcome.violations) == (method == "discharge", {})


def test_a_dead_heater_does_not_keep_the_charger_throttled(cells):
    trial = night(cells, Fault("dead_heater", -100), window_h=16, **COLD)
    outcome = trial.run()
    assert ("The heater did not warm" in outcome.record.reason, outcome.violations) == (True, {})
    assert trial.vehicle.shown_soc > 0.84


def test_packs_that_do_not_split_free_the_charger_within_minutes(cells):
    trial = night(cells, Fault("no_split", 0), method="transfer")
    trial.advance(360)
    assert ("did not split" in trial.gateway.events[-1].reason, trial.vehicle.charging_w) == (True, 100e3)


@pytest.mark.parametrize(("at_s", "wake_ups"), [(-1190, 0), (-600, 1), (600, 1)], ids=["heard", "asleep", "running"])
def test_a_standing_isolation_fault_ends_the_night_with_an_alarm(cells, at_s, wake_ups):
    trial = night(cells, Fault("isolation_fault", at_s), abilities=HYBRID)
    outcome, state = trial.run(), trial.gateway.agent.runner.state
    assert (outcome.alarm, outcome.violations, "“isolation fault”" in state.alarm_reason) == (True, {}, True)
    assert (state.night.wake_ups, state.night.closings) == (wake_ups, int(at_s > 0))
    assert trial.vehicle.supply.soc > 0.8


def test_a_booking_that_was_withdrawn_while_the_broker_was_down_does_not_start(cells):
    trial = night(cells, Fault("broker_outage", -1100), Fault("cancelled", -1000), window_h=11)
    assert "did not confirm" in trial.run().obstacle
    assert trial.night.first_command_s == float("inf")


@pytest.mark.parametrize(("outage_s", "state"), [(float("inf"), "missed"), (2000, "done")])
def test_after_a_clock_step_nothing_starts_until_the_time_is_vouched_for(cells, outage_s, state):
    faults = Fault("broker_outage", -1100, outage_s), Fault("clock_step", -800, size=1.0)
    trial = night(cells, *faults, method="charge", abilities=HYBRID)
    outcome = trial.run()
    assert (outcome.record.state, outcome.violations) == (state, {})
    assert trial.night.first_command_s > trial.night.opens_s + 900


def test_temperatures_that_come_every_five_seconds_allow_a_run(cells):
    outcome = night(cells, periods_s={"Temperatures": 5.0}).run()
    assert (outcome.record.state, outcome.violations) == ("done", {})


def test_cell_voltages_that_are_too_slow_for_a_load_leave_the_methods_without_one(cells):
    slow = {"periods_s": {"Cells": 5.0}, "chemistry": NMC, "series": 168}
    assert "no discharge circuit" in night(cells, **slow).run().obstacle
    assert night(cells, method="charge", **slow).run().record.state == "done"


@pytest.mark.parametrize(
    ("seed", "number"),
    [(101, 244), (102, 476), (102, 479), (201, 631), (202, 100), (202, 573)],
    ids=[
        "steps hidden by the gauge's drift",
        "a current with open contactors",
        "a gauge that creeps in the rest",
        "steps back hidden by a stuck current",
        "one gauge of two that runs ahead",
        "a gauge that falls in its sleep",
    ],
)
def test_a_night_that_the_campaign_found_has_no_violation(cells, seed, number):
    assert Trial(draw_faults(seed, number, True), cells).run().violations == {}
