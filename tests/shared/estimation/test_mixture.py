"""The bank of filters, against results that can be worked out by hand or by brute force."""

import numpy as np
import pytest

from cellward.estimation.soc.mixture import Mixture, NonlinearMeasurement

MEAN, COVARIANCE = np.array([0.5, 1.0]), np.array([[0.01, 0.004], [0.004, 0.04]])
FIRST, SECOND = np.eye(2)


def belief():
    return Mixture.single(MEAN, COVARIANCE)


def curved(measured, function):
    """A measurement of `function(first state) + 0.1 × second state`."""

    def curve(distance, width):
        below, above = function(MEAN[0] + distance - width), function(MEAN[0] + distance + width)
        return (below + above) / 2, (above - below) / (2 * width)

    return NonlinearMeasurement(np.array([measured - 0.1 * MEAN[1]]), 0.1 * SECOND[None], FIRST[None], curve, 0.0)


def test_slicing_keeps_the_mean_and_the_covariance():
    sliced = belief().resliced(FIRST, 0.03, 16)
    mean, covariance = sliced.moments()
    assert len(sliced.weight) > 10
    assert sliced.covariance[:, 0, 0].max() < COVARIANCE[0, 0] / 5
    assert mean == pytest.approx(MEAN, abs=1e-3)
    assert covariance == pytest.approx(COVARIANCE, rel=0.02)


def test_a_narrow_belief_is_kept_as_one_gaussian():
    assert len(belief().resliced(FIRST, 0.03, 16).resliced(FIRST, 0.5, 16).weight) == 1


def test_a_straight_measurement_is_a_kalman_update():
    bank, row, noise = belief(), np.array([1.0, 0.1]), 0.05**2
    gain = COVARIANCE @ row / (row @ COVARIANCE @ row + noise)
    bank.observe_nonlinear(curved(0.66, lambda x: x), noise)
    assert bank.mean[0] == pytest.approx(MEAN + gain * (0.66 - row @ MEAN), abs=0.006)
    # The likelihood has heavy tails, so it leaves somewhat more doubt.
    assert 1 < bank.covariance[0, 0, 0] / (COVARIANCE - np.outer(gain, row @ COVARIANCE))[0, 0] < 1.5


def test_a_measurement_on_a_knee_finds_the_knee_from_the_plateau():
    bank = belief()
    bank.observe_nonlinear(curved(0.1 + 0.5, lambda x: 10 * np.maximum(0, x - 0.6)), 0.02**2)
    assert bank.mean[0, 0] == pytest.approx(0.65, abs=0.015)
    assert bank.covariance[0, 0, 0] < 0.02**2


def test_an_outlier_counts_for_less():
    near, far = belief(), belief()
    near.observe(np.array([0.1]), FIRST, 0.01)
    far.observe(np.array([10.0]), FIRST, 0.01)
    assert near.mean[0, 0] == pytest.approx(0.55)
    assert far.mean[0, 0] < 0.52


def test_setting_one_state_moves_those_that_depend_on_it():
    bank = belief()
    bank.set(0, 0.6, 0.01)
    assert bank.mean[0] == pytest.approx([0.6, 1.04])
    assert bank.covariance[0, 0, 0] == pytest.approx(1e-4)


def test_a_measurement_that_is_just_as_expected_moves_nothing_however_often_it_comes():
    bank = Mixture.single(MEAN, np.diag([0.01, 0.001]) ** 2)
    for _ in range(300):  # flat above 0.49, as a plateau is beside its shoulder
        seen = curved(0.1, lambda x, at=bank.mean[0, 0]: np.minimum(x + at - MEAN[0] - 0.49, 0))
        bank.observe_nonlinear(seen._replace(residual=0.1 - 0.1 * bank.mean[:, 1]), 0.002**2)
    assert bank.mean[0, 0] == pytest.approx(MEAN[0], abs=0.005)
