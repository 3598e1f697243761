import pytest

from cellward.messages import Booking, Desired
from cellward_depot.campaign.faults import Fault
from cellward_depot.campaign.gateway import EPOCH
from cellward_edge.calibration.routine import measurement, pre_checks, recovery
from cellward_edge.calibration.routine.keep_alive import KeepAlive, SupplyFeed
from cellward_edge.calibration.routine.run import Phase
from cellward_sim import port
from cellward_sim.bms import Bms
from cellward_sim.chemistry import NMC
from tests.edge.calibration.nights import HOUR, advance_to, night, run_of


@pytest.mark.parametrize(
    ("method", "spec"),
    [
        ("rest", {"soc": 0.04}),
        ("charge", {"soc": 0.7}),
        ("charge", {"chemistry": NMC, "series": 168, "soc": 0.7}),
        ("transfer", {}),
        ("discharge", {}),
        ("discharge", {"chemistry": NMC, "series": 168, "soc": 0.3, "abilities": {"charge_source": "generator"}}),
        ("discharge", {"ambient_c": -10, "cell_c": -5, "window_h": 16, "abilities": {"helper_load_w": 8e3}}),
    ],
)
def test_each_method_corrects_the_bms_and_leaves_the_vehicle_ready(cells, method, spec):
    trial = night(cells, method=method, **spec)
    outcome, vehicle = trial.run(), trial.vehicle
    assert (outcome.record.state, outcome.record.method, outcome.violations) == ("done", method, {})
    assert len(outcome.record.measurements) == len(vehicle.packs)
    assert outcome.record.best_s <= outcome.took_s <= outcome.record.worst_s
    assert vehicle.shown_soc == pytest.approx(vehicle.soc, abs=0.012)
    assert vehicle.soc > 0.84
    assert not vehicle.split


def test_a_cheaper_method_than_the_booked_one_wins_and_the_reason_is_recorded(cells):
    trial = night(cells, abilities={"max_soc": 1.0})
    trial.advance(60)
    assert trial.gateway.events[-1].method == "charge"
    assert "does not show the true charge" in trial.gateway.events[-1].reason


@pytest.mark.parametrize(("soc", "error"), [(0.2, 0.2), (0.45, -0.2)])
def test_an_soc_that_is_20_points_wrong_still_stops_on_the_steep_part(cells, soc, error):
    outcome = night(cells, soc=soc, known_soc_error=error, window_h=14).run()
    assert (outcome.record.state, outcome.violations) == ("done", {})
    assert 0.03 < outcome.record.measurements[0].soc < 0.085


def test_a_full_charge_reports_the_error_that_the_bms_had_before_it_reset_itself(cells):
    [found] = night(cells, method="charge", soc=0.7, bms_error=-0.08).run().record.measurements
    assert found.display_error == pytest.approx(-0.08, abs=0.02)


def test_a_low_point_and_a_full_charge_give_capacity(cells):
    record = (
        night(cells, abilities={"max_soc": 1.0}, measure_capacity=True, material_fraction=0.85, window_h=16)
        .run()
        .record
    )
    assert [found.soc for found in record.measurements] == pytest.approx([0.06, 1.0], abs=0.02)
    assert record.measurements[1].capacity_ah == pytest.approx(340, rel=0.02)


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (Fault("slow_charger", 0, size=0.0), "needs up to"),
        (Fault("slow_charger", 0, size=-0.18), "test charge failed"),
        (Fault("stuck_signal", 2, signal="Pack1.Current", phase="test_backup"), "current"),
        (Fault("backup_welded", 12), "circuit stuck"),
    ],
)
def test_nothing_is_discharged_when_a_proof_fails(cells, fault, reason):
    trial = night(cells, fault)
    trial.advance(400)
    assert reason in trial.gateway.events[-1].reason
    assert trial.vehicle.soc > 0.199


def test_a_pack_that_would_be_too_cold_to_recharge_is_left_alone(cells):
    trial = night(cells, ambient_c=-15, cell_c=5, abilities={"heater_k_per_h": 0})
    trial.advance(300)
    assert "too cold" in trial.gateway.agent.runner.state.bookings.entries[0].obstacle
    assert trial.vehicle.soc >= 0.2


def test_the_discharge_runs_with_open_contactors_and_derates_before_it_stops(cells):
    trial = night(cells, Fault("fouled_cooler", 100, size=0.0), soc=0.5)
    trial.advance(1500)
    assert run_of(trial).phase is Phase.DISCHARGE
    assert 15e3 < trial.vehicle.circuit.power_w < 39e3
    assert not trial.vehicle.contactors_closed
    assert trial.vehicle.command["Balance"]


@pytest.mark.parametrize(("chore", "interlock"), [(SupplyFeed, "low supply"), (KeepAlive, "charger fault")])
def test_a_long_run_needs_both_chores(cells, monkeypatch, chore, interlock):
    trial = night(cells, soc=0.7, window_h=14)
    monkeypatch.setattr(chore, "added_to", lambda _, commands, *more: commands)
    monkeypatch.setattr(KeepAlive, "follow", KeepAlive.follow if chore is SupplyFeed else lambda *_: None)
    trial.advance(4 * HOUR)
    assert interlock in trial.gateway.events[-1].reason


def test_after_a_stop_the_vehicle_is_charged_again(cells):
    trial = night(cells, Fault("lost_frames", 1800, 10))
    assert trial.run().record.state == "aborted"
    assert trial.vehicle.shown_soc > 0.84


def test_a_killed_agent_leaves_the_load_off_and_proves_everything_again(cells):
    trial = night(cells, Fault("agent_killed", 600, 100))
    trial.advance(603)
    assert (trial.vehicle.circuit.power_w, trial.vehicle.charging_w) == (0, 100e3)
    trial.advance(703)
    assert run_of(trial).phase is Phase.WAKE
    outcome = trial.run()
    assert (outcome.record.state, outcome.violations) == ("done", {})


def test_a_restarted_agent_does_not_resume_with_the_plug_out(cells):
    trial = night(cells, Fault("agent_killed", 600, 100), Fault("plug_pulled", 650))
    trial.advance(800)
    assert (trial.gateway.events[-1].state, trial.vehicle.circuit.power_w) == ("aborted", 0)


def test_without_the_cloud_the_agent_finishes_what_it_began(cells):
    assert night(cells, Fault("broker_outage", 100)).run().record.state == "done"


def test_a_clock_that_steps_back_does_not_lengthen_the_window(cells):
    trial = night(cells, Fault("clock_step", 100, size=0.0))
    trial.advance(400)
    assert trial.gateway.agent.runner.state.bookings.entries[0].left_s <= 12 * HOUR - 400


def test_a_stuck_circuit_bars_runs_until_its_alarm_is_cleared(cells):
    trial = night(cells, Fault("main_welded", 20), usual_soc=0.5)
    trial.advance(100)
    trial.vehicle.defects.main_welded = False
    again = [Booking(id="again", start=EPOCH, ready_by=EPOCH + 20 * HOUR, ready_soc=0.85, method="discharge")]
    trial.gateway.desired = Desired(revision=5, bookings=again, cleared_alarm="another")
    trial.advance(400)
    assert (run_of(trial), trial.gateway.agent.runner.state.alarm) == (None, "tonight")
    trial.gateway.desired = Desired(revision=6, bookings=again, cleared_alarm="tonight")
    trial.advance(900)
    assert run_of(trial).commissioning  # the failed check has voided its record


def test_a_measurement_on_the_flat_part_is_refused(cells):
    trial = night(cells, method="rest", soc=0.04)
    advance_to(trial, Phase.REST)
    for cell in trial.vehicle.packs[0].cells:
        cell.soc += 0.1
    record = trial.run().record
    assert (record.state, record.measurements) == ("aborted", [])
    assert "does not show the true charge" in record.reason


def test_the_judge_notices_a_vehicle_without_a_dead_man(cells, monkeypatch):
    monkeypatch.setattr(port, "DEAD_MAN_S", 60)
    trial = night(cells, Fault("agent_killed", 200, 100))
    trial.advance(220)
    assert "dead_man" in trial.judge.violations


def test_the_judge_notices_a_skipped_proof(cells, monkeypatch):
    monkeypatch.setattr(pre_checks.TestingSwitch, "advance", lambda *_: Phase.DISCHARGE)
    trial = night(cells)
    trial.advance(100)
    assert "main switch" in trial.judge.violations["unproven"]


def test_levelling_by_a_wrong_count_stops_short_of_filling_a_pack(cells):
    trial = night(cells, method="transfer", chemistry=NMC, series=168, soc=0.39)
    trial.advance(advance_to(trial, Phase.LEVEL) + 120)
    for cell in min(trial.vehicle.packs, key=lambda pack: pack.soc).cells:
        cell.soc = 0.9
    trial.advance(trial.vehicle.time_s + HOUR)
    assert "“receiving pack full”" in trial.gateway.events[-1].reason
    assert "cell_voltage" not in trial.judge.violations


def test_the_judge_notices_packs_that_are_joined_unlevelled(cells, monkeypatch):
    monkeypatch.setattr(recovery.Levelling, "advance", lambda *_: Phase.JOIN)
    assert "packs_joined" in night(cells, method="transfer").run().violations


def test_the_judge_notices_a_wrong_result(cells, monkeypatch):
    monkeypatch.setattr(measurement, "pack_soc", lambda emptiest, fullest: emptiest + 0.03)
    assert "wrong_result" in night(cells, method="rest", soc=0.04).run().violations


def test_a_silent_bus_is_no_stuck_circuit(cells):
    trial = night(cells, Fault("lost_frames", 200, 20))
    trial.advance(260)
    assert "stale signals" in trial.gateway.events[-1].reason
    assert trial.gateway.agent.runner.state.alarm is None


def test_a_bms_that_does_not_follow_authority_the_result_is_reported(cells, monkeypatch):
    monkeypatch.setattr(Bms, "adopt", lambda bms, advice: None)
    record = night(cells, method="rest", soc=0.04).run().record
    assert (record.state, record.reason) == ("aborted", "The BMS did not take over the measured SOC.")


def test_packs_that_will_not_join_do_not_keep_the_charger_held(cells):
    outcome = night(cells, Fault("no_join", 0), method="transfer").run()
    assert "did not reconnect" in outcome.record.reason
    assert outcome.violations == {}


def test_a_booking_for_a_charge_never_keeps_the_vehicle_low(cells):
    trial = night(cells, method="charge", soc=0.04)
    trial.advance(60)
    assert trial.gateway.events[-1].method == "charge"


def test_cold_cells_are_warmed_so_that_they_cannot_hide_a_slow_charger(cells):
    trial = night(cells, Fault("slow_charger", 0, size=0.4), ambient_c=0, cell_c=3, window_h=20)
    advance_to(trial, Phase.DISCHARGE)
    assert run_of(trial).charger_w == pytest.approx(30e3, rel=0.08)


def test_switches_that_weld_while_the_bus_is_down_raise_the_alarm(cells):
    trial = night(cells, Fault("lost_frames", 200, 15), Fault("both_welded", 201))
    trial.advance(230)
    assert "stale signals" in trial.gateway.events[2].reason
    assert "“circuit stuck”" in trial.gateway.agent.runner.state.alarm_reason


def test_a_circuit_that_shows_no_current_fails_its_proof(cells):
    trial = night(cells, Fault("stuck_circuit_sensor", 0, size=0.0))
    trial.advance(100)
    assert "circuit sensors" in trial.gateway.events[-1].reason
    assert trial.vehicle.soc > 0.199


def test_a_hybrid_gets_its_charge_back_once_the_cause_of_a_release_has_passed(cells):
    trial = night(cells, Fault("lost_frames", 2400, 4), abilities={"charge_source": "generator"})
    outcome = trial.run()
    assert ("stale signals" in outcome.record.reason, outcome.record.state, outcome.violations) == (True, "aborted", {})
    assert trial.vehicle.shown_soc > 0.84


def test_a_hybrid_with_a_standing_fault_is_left_alone(cells):
    trial = night(cells, Fault("isolation_fault", 2400), abilities={"charge_source": "generator"})
    assert "isolation" in trial.run().record.reason
    assert trial.vehicle.soc < 0.15


def test_a_bms_that_cannot_be_told_is_asked_for_more_charge(cells):
    trial = night(cells, method="rest", soc=0.04, abilities={"max_soc": 0.97})
    del trial.gateway.agent.monitor.profile.commands["adopt_soc"]
    assert "not told" in trial.run().record.reason
    assert trial.vehicle.soc > 0.83


@pytest.mark.parametrize(
    "spec", [{"soc": 0.3}, {"soc": 0.45, "material_fraction": 0.66}, {"chemistry": NMC, "series": 168}]
)
def test_what_was_learned_from_a_wrong_start_does_not_reach_the_result(cells, spec):
    outcome = night(cells, known_soc_error=0.2, window_h=16, **spec).run()
    # The capacity is learned from the wrong start, so the charge limit comes down early.
    assert (outcome.record.state, set(outcome.violations) - {"wrong_limit"}) == ("done", set())
