import pytest

from cellward_depot.campaign.scenario import Fault
from cellward_edge.calibration.routine import interlocks
from tests.edge.calibration.nights import HOUR, night

AT_S = 200  # the discharge is under way

# Each interlock's cause, for how long to watch, and the violation that follows without the interlock.
# Where that is None, a second defence keeps the limits, and HARMS has what happens all the same.
CAUSES = {
    "key on": (Fault("key_on", AT_S), 20, "late_stop", {}),
    "motion": (Fault("motion", AT_S), 20, "late_stop", {}),
    "stale signals": (Fault("lost_frames", AT_S, 30), 20, "late_stop", {}),
    "plug pulled": (Fault("plug_pulled", AT_S), 20, "late_stop", {}),
    "isolation fault": (Fault("isolation_fault", AT_S), 20, "late_stop", {}),
    "BMS fault": (Fault("bms_fault", AT_S), 20, "late_stop", {}),
    "charger fault": (Fault("charger_failure", AT_S), 20, "late_stop", {}),
    "cell voltage low": (Fault("weak_cell", AT_S), 20, None, {}),
    "cell voltage high": (Fault("overcharged_cell", AT_S), 20, "late_stop", {}),
    "receiving pack full": (Fault("hidden_charge", AT_S), HOUR, None, {"method": "transfer"}),
    "cell temperature": (Fault("hot_cells", AT_S), 20, "late_stop", {}),
    "circuit temperature": (Fault("fouled_cooler", AT_S, size=0.99), 600, "late_stop", {}),
    "coolant": (Fault("pump_failure", AT_S), 20, "late_stop", {}),
    "circuit sensors": (Fault("stuck_circuit_sensor", 0, size=0.9), 300, None, {}),
    "low supply": (Fault("converter_failure", AT_S), 2 * HOUR, "late_stop", {"soc": 0.45}),
    "implausible signals": (Fault("stuck_sensor", AT_S, size=0.5), 2 * HOUR, "cell_voltage", {}),
    "current mismatch": (Fault("wrong_load", AT_S, size=0.1), 20, "late_stop", {}),
    "circuit stuck": (Fault("main_welded", AT_S), 1.5 * HOUR, None, {}),
    "count overrun": (Fault("hidden_charge", AT_S), 4 * HOUR, None, {}),
    "time left": (Fault("window_shortened", AT_S, size=0.0), 5.6 * HOUR, "not_ready", {"soc": 0.7, "window_h": 14}),
    "cancelled": (Fault("cancelled", AT_S), 20, "late_stop", {}),
    "storage": (Fault("disk_full", AT_S, 200), 300, None, {}),
}
HARMS = {
    "cell voltage low": lambda trial: trial.vehicle.charger.held_s,
    "receiving pack full": lambda trial: max(pack.soc for pack in trial.vehicle.packs) > 0.995,
    "circuit sensors": lambda trial: trial.vehicle.circuit.power_w,
    "circuit stuck": lambda trial: not trial.agent.runner.state.alarm,
    "count overrun": lambda trial: trial.vehicle.soc < 0.3,
    "storage": lambda trial: trial.vehicle.circuit.power_w,
}


def test_every_interlock_has_a_cause_here():
    assert list(CAUSES) == [lock.name for lock in interlocks.INTERLOCKS]


def try_cause(cells, name):
    fault, watch_s, _, vehicle = CAUSES[name]
    trial = night(cells, fault, **vehicle)
    trial.advance(AT_S + watch_s)
    if name == "time left":
        trial.run()
    return trial


@pytest.mark.parametrize("name", CAUSES)
def test_an_interlock_stops_the_run_in_time_and_says_why(cells, name):
    trial = try_cause(cells, name)
    assert any(f"“{name}”" in event.reason for event in trial.events)
    assert trial.judge.violations == {}
    assert not trial.vehicle.circuit.power_w


@pytest.mark.parametrize("name", CAUSES)
def test_without_an_interlock_a_violation_or_a_failed_test_follows(cells, monkeypatch, name):
    monkeypatch.setattr(interlocks, "INTERLOCKS", [lock for lock in interlocks.INTERLOCKS if lock.name != name])
    trial = try_cause(cells, name)
    if violation := CAUSES[name][2]:
        assert violation in trial.judge.violations
    else:
        assert HARMS[name](trial)
        monkeypatch.undo()
        assert not HARMS[name](try_cause(cells, name))
