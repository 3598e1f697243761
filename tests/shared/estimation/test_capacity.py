import numpy as np
import pytest

from cellward import Estimator, Sensors
from cellward.estimation.capacity.bound import refined_bound, slope_bound, spread_bound
from tests.shared.estimation.bench import Bench

SOCS = np.array([53.3333, 56, 58, 60, 62, 63]) / 100
VOLTS = np.array([3.308, 3.309, 3.310, 3.313, 3.327, 3.3335])


def test_the_spread_factor_has_its_worked_value():
    assert spread_bound(SOCS, VOLTS, 3.320, 0.012, grid_v=0.001) == pytest.approx((0.01972, 0.00942), abs=1e-5)


def test_each_side_takes_its_tightest_factor_and_the_envelope_the_wider_side():
    bound = refined_bound(SOCS, VOLTS, 3.320, 0.012, grid_v=0.001)
    assert slope_bound(SOCS, VOLTS, 3.320, 0.012) == pytest.approx(0.012 * 0.02 / 0.014)
    assert (bound.soc, bound.below_factor, bound.above_factor) == (pytest.approx(0.61), "slope", "spread")
    assert bound.envelope == bound.below > bound.above
    assert refined_bound(SOCS, VOLTS, 3.320, 0.012, counting=0.005).above_factor == "counting"


def test_the_physical_factor_caps_a_curve_that_says_nothing():
    assert refined_bound(np.array([-2.0, 3.0]), np.array([3.3, 3.301]), 3.3005, 0.05).below_factor == "physical"


def rest_at(bench, soc):
    bench.go_to(soc)
    return bench.hold(0, 7200, 120)


@pytest.mark.parametrize(("chemistry", "low", "high"), [("nmc", 0.15, 0.85), ("lfp", 0.06, 0.99)])
def test_an_aged_capacity_is_found_in_spite_of_an_offset(request, chemistry, low, high):
    bench = Bench(request.getfixturevalue(chemistry), 0.5, capacity=0.85, resistance=1.3, offset_c=0.002)
    for soc in (high, low) * 3:
        found = rest_at(bench, soc)
    assert found.capacity_ah == pytest.approx(85, rel=0.015)
    assert found.capacity_low_ah < 85 < found.capacity_high_ah < found.capacity_low_ah + 6


def test_rests_on_the_plateau_do_not_measure_the_capacity(lfp):
    bench = Bench(lfp, 0.5, capacity=0.85)
    for soc in (0.85, 0.5, 0.85):
        found = rest_at(bench, soc)
    assert not bench.estimator.capacity_measured
    assert found.capacity_low_ah < 80 < 95 < found.capacity_high_ah


def test_capacity_is_measured_at_key_off_and_there_at_the_next_key_on(nmc):
    bench = Bench(nmc, 0.7, capacity=0.85, sensors=Sensors(current_offset_c=0.002))
    rest_at(bench, 0.85)
    rest_at(bench, 0.15)
    assert not bench.estimator.capacity_measured
    bench.estimator.key_off()
    restarted = Estimator(nmc, saved=bench.estimator.save())
    assert (restarted.capacity_method, restarted.estimate().capacity_ah) == ("rests", pytest.approx(85, rel=0.03))
    assert bench.estimator.last_rest.soc == pytest.approx(0.15, abs=0.01)
