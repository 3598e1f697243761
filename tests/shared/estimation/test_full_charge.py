"""A made-up LFP plateau whose polarisation follows the current."""

from types import SimpleNamespace

import pytest

from cellward import load_cell
from cellward.estimation.learning.full_charge import FullChargeDetector, Top
from cellward.estimation.signals.screening import Measured


def is_full(c_rate_at, ohm_ah, knee_v=0.0):
    detector, top, cells = FullChargeDetector(), Top.of(load_cell("lfp")), SimpleNamespace(above_v=0.0, below_v=0.0)
    for second in range(3000):
        c_rate = c_rate_at(second)
        voltage_v = 3.34 + ohm_ah * c_rate + knee_v * max(0, second - 2800) / 200
        assert detector.observe(Measured(1.0, -c_rate, voltage_v, True, ()), cells, 1.0, top) is None
    return detector.end() is not None


@pytest.mark.parametrize(
    "c_rate_at", [lambda s: 0.5 + 0.07 * (s > 2700), lambda s: 0.2 + 0.24 * s / 3000], ids=["step", "ramp"]
)
def test_more_current_in_a_cold_cell_is_no_knee_and_hides_none(c_rate_at):
    assert (is_full(c_rate_at, 0.5), is_full(c_rate_at, 0.3, knee_v=0.15)) == (False, True)
