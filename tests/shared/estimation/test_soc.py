import math
from copy import deepcopy

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellward import CellwardError, Estimator, Sample, Tuning
from cellward_sim.lab import CAPACITY_AH
from tests.shared.estimation.bench import Bench, width


def test_a_blind_start_on_a_sloped_curve_finds_the_soc(nmc):
    bench = Bench(nmc, 0.7)
    assert bench.drive(900).soc == pytest.approx(bench.cell.soc, abs=0.015)
    assert bench.holds_truth()
    assert width(bench.estimate) < 0.06


def test_a_night_on_the_plateau_is_not_mistaken_for_certainty(lfp):
    flat, steep = Bench(lfp, 0.5), Bench(lfp, 0.05)
    assert width(flat.hold(0, 36_000, 120)) > 0.15
    assert width(steep.hold(0, 36_000, 120)) < 0.06
    assert flat.holds_truth()
    assert steep.holds_truth()


def test_the_interval_widens_while_the_pack_stays_on_the_plateau(lfp):
    bench = Bench(lfp, 0.9, initial_soc=0.9)
    at_first = width(bench.estimate)
    for _ in range(12):
        bench.go_to(0.8, 0.05)
        bench.go_to(0.9, 0.05)
    assert width(bench.estimate) > 1.25 * at_first
    assert bench.holds_truth()


def test_a_measurement_that_is_sent_twenty_times_makes_the_count_no_more_certain(lfp):
    once, repeated = (Bench(lfp, 0.6, initial_soc=0.6) for _ in range(2))
    for number in range(120):
        c_rate = (-1) ** number * once.random.uniform(0.75, 1.5)
        voltage_v = deepcopy(once.cell).step(c_rate * CAPACITY_AH, 20, 25.0)
        once.hold(c_rate, 20, 20, voltage_v=voltage_v)
        repeated.hold(c_rate, 20, 1, voltage_v=voltage_v)
    assert width(repeated.estimate) == pytest.approx(width(once.estimate), rel=0.15)


@pytest.mark.parametrize("offset_c", [-0.02, 0.02])
def test_the_current_sensors_offset_is_learned_from_the_voltage(nmc, offset_c):
    bench = Bench(nmc, 0.9, offset_c=offset_c, initial_soc=0.9)
    for soc in (0.3, 0.9, 0.3):
        bench.go_to(soc, 0.2)
    assert bench.estimate.current_offset_a == pytest.approx(100 * offset_c, abs=0.3)
    assert bench.holds_truth()


def test_an_isolated_pack_shows_the_offset_unless_the_bms_masks_it(lfp):
    shown, masked = (Bench(lfp, 0.5, offset_c=0.004, initial_soc=0.5) for _ in range(2))
    assert shown.hold(0, 300, isolated=True).current_offset_a == pytest.approx(0.4, abs=0.02)
    masked.hold(0, 300, isolated=True, current_a=0.0)
    assert masked.hold(0, 600).current_offset_a > 0.1


def test_the_drift_between_two_calibrations_gives_the_offset(lfp):
    bench = Bench(lfp, 0.85, offset_c=0.003)
    bench.estimator.calibrate(0.85, 0.005)
    for _ in range(6):
        bench.go_to(0.78, 0.05)
        bench.go_to(0.85, 0.05)
    assert bench.estimator.calibrate(bench.cell.soc, 0.005).current_offset_a == pytest.approx(0.3, abs=0.05)


def test_shallow_gentle_cycles_on_the_plateau_do_not_mislead(lfp):
    bench = Bench(lfp, 0.85, offset_c=0.003, initial_soc=0.85)
    for soc in (0.78, 0.85) * 6:
        bench.go_to(soc, 0.05)
        assert bench.holds_truth()


def test_a_wrong_stored_soc_is_given_up(nmc):
    bench = Bench(nmc, 0.4, initial_soc=0.8)
    assert bench.drive(900).soc == pytest.approx(bench.cell.soc, abs=0.03)
    assert bench.holds_truth()


def test_a_swapped_pack_is_noticed(lfp):
    bench = Bench(lfp, 0.85, initial_soc=0.85)
    bench.drive(300)
    bench.cell.soc = 0.15
    assert bench.drive(900, mean_c=0.1).soc == pytest.approx(bench.cell.soc, abs=0.05)


def test_a_gap_widens_the_interval_and_the_voltage_closes_it_again(nmc):
    bench = Bench(nmc, 0.8, initial_soc=0.8)
    assert width(bench.hold(0.5, 900, current_a=math.nan)) > 0.3
    assert bench.holds_truth()
    assert width(bench.drive(900)) < 0.08
    assert bench.holds_truth()


@pytest.mark.parametrize(
    ("bad", "fault"),
    [
        ({"current_a": math.nan}, "current_missing"),
        ({"current_a": 1e9}, "current_missing"),
        ({"voltage_v": math.nan}, "voltage_missing"),
        ({"voltage_v": 6553.5}, "voltage_missing"),
        ({"temperature_c": math.nan}, "temperature_missing"),
        ({"temperature_c": -55.0}, "temperature_outside_model"),
        ({"temperature_c": 205.0}, "temperature_outside_model"),
        ({"time_s": 5.0}, "time_not_advancing"),
        ({"time_s": math.nan}, "time_not_advancing"),
    ],
)
def test_a_bad_signal_is_named_and_never_narrows_the_interval(lfp, bad, fault):
    bench = Bench(lfp, 0.3)
    last = width(bench.drive(60))
    for _ in range(40):
        estimate = bench.hold(0.5, 30, **bad)
        assert width(estimate) >= last - 1e-12
        assert fault in estimate.faults
        last = width(estimate)


def test_a_huge_step_in_time_does_not_narrow_the_interval(lfp):
    bench = Bench(lfp, 0.3)
    before = width(bench.drive(60))
    assert width(bench.hold(0, 1e9, 1e9)) >= before - 1e-12


@pytest.mark.parametrize(
    ("stuck", "fault"), [({"voltage_v": 3.28}, "voltage_stuck"), ({"current_a": 20.0}, "current_stuck")]
)
def test_a_stuck_sensor_is_named_and_no_longer_believed(lfp, stuck, fault):
    bench = Bench(lfp, 0.5)
    bench.drive(60)
    noticed = bench.drive(60, **stuck)
    assert fault in noticed.faults
    assert width(bench.drive(600, **stuck)) >= width(noticed)


def test_a_constant_voltage_charge_is_no_stuck_sensor(lfp):
    estimator = Estimator(lfp)
    assert not any(estimator.step(Sample(t, -50 * math.exp(-t / 300), 3.6, 25.0)).faults for t in range(900))


@pytest.mark.parametrize("steady", [False, True])
def test_a_current_with_the_wrong_sign_is_named(nmc, steady):
    bench = Bench(nmc, 0.8)
    for step in range(40):
        c_rate = 0.8 if steady else step % 3 - 0.5
        estimate = bench.hold(c_rate, 60 if steady else 5, 5, current_a=-100 * c_rate)
    assert "current_sign_inverted" in estimate.faults


def test_a_percentage_is_refused_as_initial_soc(lfp):
    with pytest.raises(CellwardError, match="fraction"):
        Estimator(lfp, initial_soc=80)


def anything(low, high):
    return st.one_of(st.floats(low, high), st.floats(low, high), st.floats(low, high), st.floats())


steps_s = st.one_of(st.sampled_from([1.0, 1.0, 25.0, 1000.0, 0.0, -5.0, 1e7]), st.floats())
histories = st.lists(
    st.tuples(steps_s, anything(-300, 300), anything(2.4, 3.7), anything(-30, 60), st.booleans()),
    min_size=2,
    max_size=50,
)


def as_samples(history):
    time_s = 0.0
    for dt_s, *values, isolated in history:
        time_s = time_s + dt_s if math.isfinite(time_s) else 0.0
        yield Sample(time_s, *values, isolated=isolated)


@given(histories, st.sampled_from([1, 2]), st.sampled_from([None, 0.0, 0.5, 1.0]))
def test_whatever_comes_in_the_results_are_in_order(lfp, history, pairs, initial_soc):
    estimator = Estimator(lfp, tuning=Tuning(rc_pairs=pairs), initial_soc=initial_soc)
    for sample in as_samples(history):
        found, limits = estimator.step(sample), estimator.limits()
        assert 0 <= found.soc_low <= found.soc <= found.soc_high <= 1
        assert 0 <= found.capacity_low_ah <= found.capacity_ah <= found.capacity_high_ah < math.inf
        for way in (limits.discharge, limits.charge):
            assert math.inf > way[2].power_w >= way[10].power_w >= way[30].power_w >= 0


@given(histories, st.integers(1, 49))
def test_a_restart_from_saved_state_changes_no_result(lfp, history, cut):
    unbroken, restarted = Estimator(lfp), Estimator(lfp)
    for number, sample in enumerate(as_samples(history)):
        if number % cut == 0:
            restarted = Estimator(lfp, saved=restarted.save())
        assert unbroken.step(sample) == restarted.step(sample)
        assert unbroken.limits() == restarted.limits()


def test_damaged_state_is_refused_with_a_message(lfp):
    with pytest.raises(CellwardError, match="cannot be read"):
        Estimator(lfp, saved=Estimator(lfp).save()[:-20])
