"""A made-up LFP plateau whose polarisation follows the current."""

from types import SimpleNamespace

import pytest

from cellward import load_cell
from cellward.estimation.learning.full_charge import FullChargeDetector, Top
from cellward.estimation.signals.screening import Measured


def is_full(c_rate_at, ohm_ah, knee_v=0.0, rises_from_s=2800):
    detector, top, cells = FullChargeDetector(), Top.of(load_cell("lfp")), SimpleNamespace(above_v=0.0, below_v=0.0)
    for second in range(3000):
        c_rate = c_rate_at(second)
        voltage_v = 3.34 + ohm_ah * c_rate + knee_v * min(1, max(0, second - rises_from_s) / 200)
        assert detector.observe(Measured(1.0, -c_rate, voltage_v, True, ()), cells, 1.0, top) is None
    return detector.end() is not None


@pytest.mark.parametrize(
    "c_rate_at", [lambda s: 0.5 + 0.07 * (s > 2700), lambda s: 0.2 + 0.24 * s / 3000], ids=["step", "ramp"]
)
def test_more_current_in_a_cold_cell_is_no_knee_and_hides_none(c_rate_at):
    assert (is_full(c_rate_at, 0.5), is_full(c_rate_at, 0.3, knee_v=0.15)) == (False, True)


def test_a_rise_that_levels_off_is_the_step_between_the_plateaus():
    def steady(_):
        return 0.6

    assert (is_full(steady, 0.13, 0.05, rises_from_s=2620), is_full(steady, 0.13, 0.05)) == (False, True)


def test_a_knee_counts_when_the_charger_then_holds_the_voltage():
    def tapering(second):
        return 0.6 * min(1, 0.99 ** (second - 2800))

    assert is_full(tapering, 0.0, 0.25, rises_from_s=2600)


@pytest.mark.parametrize("last_c", [0.9, 0.55])
def test_another_current_in_the_last_seconds_does_not_undo_a_knee(last_c):
    assert is_full(lambda second: last_c if second > 2995 else 0.6, 0.25, 0.05)
