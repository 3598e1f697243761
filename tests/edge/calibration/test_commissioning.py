"""A commissioning run, and ordinary situations in which the profile's word does not hold. All of it is simulated."""

from dataclasses import replace

import pytest

from cellward.calibration.plan import MARGIN_S
from cellward_depot.campaign.faults import Fault
from cellward_depot.campaign.scenario import Service
from cellward_depot.campaign.situations import draw
from cellward_depot.campaign.trial import Trial, commission
from cellward_edge.agent import Agent
from cellward_edge.battery.monitor import Monitor
from cellward_edge.calibration.routine.run import Phase
from cellward_edge.profile import Profile
from tests.edge.calibration.nights import HOUR, advance_to, night, run_of, scenario
from tests.mutants.hazards import HIDDEN_BUFFER, HYBRID, NICKEL, SHORT_PAUSE, TWELVE_VOLT_PROFILE, corrected


def record_of(trial):
    return trial.gateway.agent.runner.state.commissioning


def lowest_soc(trial):
    socs = []
    for until_s in range(0, int(trial.scenario.window_s), 120):
        trial.advance(until_s)
        socs.append(trial.vehicle.soc)
    return min(socs)


@pytest.mark.parametrize("method", ["discharge", "transfer"])
def test_a_vehicle_without_a_record_is_commissioned_instead_of_discharged(cells, method):
    trial = night(cells, method=method, soc=0.4, bms_error=0, commissioned=False)
    assert lowest_soc(trial) > 0.399
    outcome = trial.run()
    assert (outcome.record.state, outcome.record.booking.commissioning, outcome.violations) == ("done", True, {})
    assert (record_of(trial).passed, outcome.record.measurements, trial.vehicle.split) == (True, [], False)
    assert trial.vehicle.soc > 0.84
    assert outcome.record.best_s <= outcome.took_s <= outcome.record.worst_s


def test_the_record_has_what_the_vehicle_did_and_not_what_its_profile_says(cells):
    claims = {"charger_w": 150e3, "circuit_w": 46e3, "transfer_w": 35e3, "max_soc": None, "hold_timeout_s": None}
    truth = {"charger_resume_s": 30, "standing_w": 1000, "cycling_w": 4000, "pack_voltage_error": 0.005}
    mistakes = tuple((f"calibration.{key}", value) for key, value in claims.items())
    able = {"hold_timeout_s": 1800}
    record, violations = commission(scenario(method="transfer", abilities=able, mistakes=mistakes, **truth), cells)
    assert (record.failure, record.switches, violations) == (None, True, {})
    powers_w = record.charger_w, record.circuit_w, record.transfer_w, record.standing_w
    assert powers_w == pytest.approx((100e3, 40e3, 40e3, 5.3e3), rel=0.1)
    assert (record.stops_at_soc, *record.pack_voltage_errors) == pytest.approx((0.87, 0.005, 0.005), rel=0.1)
    assert 1400 < record.hold_s < 1800
    assert 22 <= record.resume_s <= 38
    assert "plugged in again" in record.note


@pytest.mark.parametrize(
    ("wrong", "failure"),
    [
        ({"other_cell": True, **NICKEL}, "cell model does not explain"),
        ({"pack_voltage_error": 0.012}, "off its cells' voltages"),
        ({"mistakes": (("calibration.circuit_w", 70e3),)}, "current mismatch"),
        ({"abilities": {"hold_timeout_s": 500}, "mistakes": (("calibration.hold_timeout_s", None),)}, "hold_timeout_s"),
    ],
)
def test_a_check_that_fails_says_why_and_nothing_is_discharged(cells, wrong, failure):
    record, _ = commission(scenario(**wrong), cells)
    trial = night(cells, soc=0.4, **wrong)
    assert failure in record.failure
    assert lowest_soc(trial) > 0.399


def test_a_changed_profile_voids_the_record_and_a_moved_one_does_not(cells, tmp_path):
    agent = night(cells).gateway.agent
    settings = agent.monitor.profile.model_dump(exclude_unset=True)
    (tmp_path / "moved.json").write_bytes((cells / "lfp.json").read_bytes())

    def after(**changes):
        again = Agent(Profile.model_validate(settings | changes), 2e9, transmit=True, saved=agent.snapshot())
        return again.runner.state.commissioning.failure

    assert after(pack=settings["pack"] | {"cell": tmp_path / "moved.json"}) is None
    assert "profile has changed" in after(calibration=settings["calibration"] | {"circuit_w": 41e3})


def test_a_keep_alive_that_fails_ends_the_discharge_warns_and_voids_the_record(cells):
    trial = night(cells, Fault("other_charger", -1000), soc=0.6, window_h=14)
    trial.advance(HOUR)
    assert (trial.vehicle.circuit.power_w, run_of(trial).departure_soc) == (0, pytest.approx(0.49, abs=0.03))
    assert trial.gateway.told_s < trial.vehicle.time_s
    assert "did not come back" in trial.run().record.reason
    assert "A later check failed" in record_of(trial).failure


def test_a_charger_that_is_cut_after_its_test_is_found_by_the_next_keep_alive(cells):
    trial = night(cells, Fault("slow_charger", 600, size=0.2), soc=0.4, bms_error=0, window_h=8)
    assert "time left" in trial.run().record.reason
    assert trial.vehicle.soc > 0.83


def test_a_charger_that_is_cut_in_the_recharge_is_reported_within_minutes(cells):
    trial = night(cells, Fault("slow_charger", 60, size=0.2, phase="recharge"), soc=0.4, window_h=8)
    began_s = advance_to(trial, Phase.RECHARGE)
    trial.advance(began_s + 900)
    forecast = run_of(trial).departure_soc
    assert trial.gateway.told_s < trial.vehicle.time_s
    trial.advance(8 * HOUR)
    assert forecast == pytest.approx(trial.vehicle.soc, abs=0.04)


@pytest.mark.parametrize(
    "situation",
    [
        {"abilities": {"hold_timeout_s": 1800}, "mistakes": SHORT_PAUSE.mistakes},
        {"charger_resume_s": 30},
        TWELVE_VOLT_PROFILE,
        {"standing_w": 3000},
        {"cycling_w": 4000},
        {"pack_voltage_error": 0.005},
        {"pack_voltage_error": -0.005},
        {"autonomous": True},
        {"limits": (("pack.limits.soc_min", 0.02),)},
    ],
    ids=str,
)
def test_what_commissioning_has_measured_aborts_nothing(cells, situation):
    trial = night(cells, soc=0.4, **situation)
    outcome = trial.run()
    assert (outcome.record.state, len(outcome.record.measurements), outcome.violations) == ("done", 1, {})
    assert trial.vehicle.soc == pytest.approx(0.85, abs=0.02)


def test_with_measured_figures_a_run_demands_little_more_than_it_takes(cells):
    outcome = night(cells, soc=0.4).run()
    assert outcome.took_s < outcome.record.worst_s < 1.3 * outcome.took_s - MARGIN_S


@pytest.mark.parametrize(("circuit_w", "helps"), [(40e3, False), (20e3, True)])
def test_helper_loads_close_the_contactors_only_where_the_circuit_needs_them(cells, circuit_w, helps):
    trial = night(cells, abilities={"circuit_w": circuit_w, "helper_load_w": 8e3})
    trial.advance(600)
    assert (bool(trial.vehicle.helper_w), trial.vehicle.contactors_closed) == (helps, helps)


@pytest.mark.parametrize(
    "tight",
    [
        {"limits": (("pack.limits.soc_min", 0.15),)},
        {"limits": (("pack.limits.v_min", 3.3),), "abilities": HYBRID} | NICKEL,
    ],
    ids=["soc_min", "v_min"],
)
def test_no_run_begins_if_the_limits_leave_no_steep_part(cells, tight):
    trial = night(cells, soc=0.4, **tight)
    trial.advance(600)
    assert "the lowest that the pack's limits allow" in trial.gateway.agent.runner.state.bookings.entries[0].obstacle
    assert (trial.vehicle.soc > 0.399, trial.gateway.alarm_sent) == (True, False)


def test_a_buffer_that_the_profile_leaves_out_is_neither_entered_nor_handed_to_the_driver(cells):
    trial = night(cells, **HIDDEN_BUFFER)
    assert lowest_soc(trial) > -0.005
    assert "pack.window" in trial.run().record.reason
    assert trial.vehicle.shown_soc == pytest.approx(trial.vehicle.soc, abs=0.01)


def test_the_cap_holds_by_a_capacity_that_was_learned_in_service(cells):
    trial = night(cells, soc=0.4, stale_capacity=True, material_fraction=0.9, service=Service(0.0, 0.6, full_charges=3))
    outcome = trial.run()
    assert (outcome.record.state, {"past_cap", "not_ready"} & set(outcome.violations)) == ("done", set())


@pytest.mark.parametrize("worn", [{"material_fraction": 0.8}, {"lithium_lost": 0.2}])
def test_the_cap_holds_when_the_bms_counts_with_the_nameplate(cells, worn):
    trial = night(cells, soc=0.4, stale_capacity=True, **worn)
    outcome = trial.run()
    assert (outcome.record.state, outcome.violations) == ("done", {})
    assert 0.83 < trial.vehicle.soc < 0.9


@pytest.mark.parametrize("named", ["22/11", "21/186", "21/198", "11/98"])
def test_a_night_of_the_campaign_that_once_had_a_violation(cells, named):
    assert Trial(draw(*map(int, named.split("/"))), cells).run().violations == {}


@pytest.mark.parametrize("cells_of", [{}, NICKEL], ids=["lfp", "nmc"])
def test_two_packs_that_may_be_charged_full_pass_commissioning(cells, cells_of):
    record, violations = commission(scenario(method="transfer", abilities={"max_soc": 1.0}, **cells_of), cells)
    assert (record.failure, violations, record.transfer_w > 30e3, record.stops_at_soc > 0.99) == (None, {}, True, True)


def test_a_cell_that_drains_in_the_recharge_raises_the_alarm(cells):
    outcome = night(cells, Fault("empty_cell", 600, phase="recharge"), **NICKEL).run()
    assert (outcome.alarm, "weak cell" in outcome.record.reason) == (True, True)


def test_a_capacity_that_nothing_has_shown_does_not_move_a_result(cells):
    trial = night(cells, soc=0.2, known_soc_error=None)
    assert (trial.run().record.state, trial.vehicle.shown_soc) == ("done", pytest.approx(trial.vehicle.soc, abs=0.015))


def test_a_knee_that_is_not_the_models_gives_no_result(cells):
    record = night(cells, soc=0.4, knee_shift=0.06, **NICKEL).run().record
    assert (record.measurements, "does not explain" in record.reason) == ([], True)


@pytest.mark.parametrize("lost", [0.1, 0.2])
def test_a_knee_that_age_has_sharpened_is_measured(cells, lost):
    outcome = night(cells, soc=0.4, lithium_lost=lost, **NICKEL).run()
    assert (outcome.record.state, outcome.violations) == ("done", {})


@pytest.mark.parametrize("then", [("swap",), ("reset", "lapse")], ids=str)
def test_an_old_correction_is_not_taken_back_from_a_display_that_is_right(cells, then):
    trial = Trial(corrected(0.12, then=then), cells)
    assert (trial.judge.display.corrected, trial.judge.violations) == (True, {})
    assert trial.vehicle.shown_soc == pytest.approx(trial.vehicle.soc, abs=0.025)
    assert ("swapped" in (record_of(trial).failure or "")) == ("swap" in then)


@pytest.mark.parametrize("factor", [0, 10])
def test_the_judge_notices_power_limits_of_zero_and_ones_that_are_far_too_high(cells, monkeypatch, factor):
    def scaled(monitor, pack, pack_limits=Monitor.pack_limits):
        limits = pack_limits(monitor, pack)
        wrong = {seconds: one._replace(power_w=factor * one.power_w) for seconds, one in limits.discharge.items()}
        return limits._replace(discharge=wrong)

    trial = night(cells, soc=0.4)
    monkeypatch.setattr(Monitor, "pack_limits", scaled)
    trial.advance(60)
    assert "wrong_limit" in trial.judge.violations


def test_a_hybrid_whose_count_drifts_gets_its_charge_back(cells):
    drifting = Fault("drifting_signal", 600, size=0.9, signal="Pack1.Soc")
    assert night(cells, drifting, soc=0.3, abilities=HYBRID).run().violations == {}


def test_a_whole_life_with_a_swap_and_resets_has_no_violation(cells):
    life = Service(0.1, 0.55, then=("", "reset", "", "swap", "", "reset", "lapse", ""))
    assert Trial(replace(corrected(0.1), service=life), cells).run().violations == {}


@pytest.mark.parametrize("seed", range(3))
def test_a_campaign_draws_each_kind_of_night_often(seed):
    nights = [draw(seed, number).features for number in range(200)]
    rare = {kind for kind in nights[0] if sum(one[kind] for one in nights) < 12}
    assert rare <= {"tight_limits", "whole_life"}


def test_a_pause_of_the_charge_is_not_taken_for_the_cap(cells, monkeypatch):
    trial = night(cells, commissioned=False, soc=0.6, usual_soc=0.7)
    began_s = advance_to(trial, Phase.TOP_UP)
    trial.advance(began_s + 600)
    with monkeypatch.context() as paused:
        paused.setattr(trial.vehicle.charger, "offer_w", lambda *_: 0.0)
        trial.advance(began_s + 1000)
    trial.run()
    assert (record_of(trial).passed, record_of(trial).stops_at_soc > 0.84) == (True, True)


def test_a_plain_resistor_draws_less_near_empty_and_that_aborts_nothing(cells):
    outcome = night(cells, soc=0.4, rated_at_cell_v=3.7, **NICKEL).run()
    assert (outcome.record.state, outcome.violations) == ("done", {})


def test_a_new_load_is_not_blamed_on_a_switch(cells):
    trial = night(cells, soc=0.4)
    trial.vehicle.spec = replace(trial.vehicle.spec, standing_w=2000)
    assert "“current mismatch”" in trial.run().record.reason


def test_a_vehicle_above_its_cap_keeps_its_record(cells):
    trial = night(cells, soc=0.8, bms_error=0.08, window_h=16)
    assert ("at its cap" in trial.run().record.reason, record_of(trial).passed) == (True, True)


@pytest.mark.parametrize(("method", "fault"), [("discharge", "key_on"), ("transfer", "lost_frames")])
def test_a_hybrid_is_charged_again_after_a_moments_disturbance(cells, method, fault):
    trial = night(cells, Fault(fault, 60, 20, phase="rest"), method=method, abilities=HYBRID, soc=0.35, bms_error=0)
    assert (trial.run().violations, trial.vehicle.split, trial.vehicle.soc > 0.82) == ({}, False, True)


def test_a_generator_stops_at_the_cap_although_the_display_shows_too_little(cells):
    trial = night(cells, Fault("pump_failure", 5400), abilities=HYBRID, soc=0.35, bms_error=-0.12)
    assert (trial.run().violations, 0.8 < trial.vehicle.soc < 0.9) == ({}, True)


def test_a_rest_is_not_read_with_the_model_of_other_cells(cells):
    trial = Trial(draw(21, 152), cells)  # an NMC hybrid at 47 %, whose voltage is that of a full LFP cell
    outcome = trial.run()
    assert (outcome.record.measurements, outcome.violations) == ([], {})
