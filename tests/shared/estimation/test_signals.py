"""Sleep, lost data, coarse sensors and precharge, as vehicles bring them."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellward import Estimator, Pack, Sample, load_cell
from cellward.estimation.soc.advice import advised_soc

NAN = math.nan


class Bus:
    """100 cells of 100 Ah on LFP's plateau, where the voltage says nothing."""

    def __init__(self, bms_soc=0.5, odometer_km=100.0):
        cell = load_cell("lfp")
        self.estimator, self.time_s = Estimator(Pack(cell, 100, 100 / cell.capacity_ah), initial_soc=0.5), 0.0
        self.last = {"bms_soc": bms_soc, "odometer_km": odometer_km}

    def row(self, current_a=0.0, silent_s=0.0, dt_s=10.0, voltage_v=None, **cross_checks):
        self.time_s, self.last = self.time_s + silent_s + dt_s, self.last | cross_checks
        voltage_v = voltage_v or 329.03 - 0.08 * (0.0 if math.isnan(current_a) else current_a)
        return self.estimator.step(Sample(self.time_s, current_a, voltage_v, 25.0, silent_s=silent_s, **self.last))

    def rows(self, count, current_a=0.0):
        return [self.row(current_a) for _ in range(count)][-1]


def width(estimate):
    return estimate.soc_high - estimate.soc_low


def test_a_silence_in_which_nothing_moved_is_sleep():
    bus = Bus()
    before = bus.rows(10, 20.0)
    after = bus.row(silent_s=8 * 3600)
    assert after.soc == pytest.approx(before.soc, abs=0.001)
    assert width(after) < width(before) + 0.005


@pytest.mark.parametrize(("bms_soc", "odometer_km"), [(0.3, 150.0), (0.8, 100.0)])
def test_the_bms_bridges_a_drive_or_a_charge_that_was_not_logged(bms_soc, odometer_km):
    bus = Bus()
    bus.rows(10)
    after = bus.row(silent_s=2 * 3600, bms_soc=bms_soc, odometer_km=odometer_km)
    assert after.soc == pytest.approx(bms_soc, abs=0.02)
    assert 0.05 < width(after) < 0.5


def test_the_bms_is_waited_for_when_it_wakes_later_than_the_current():
    bus = Bus()
    bus.rows(10)
    bus.row(silent_s=3600, dt_s=1, bms_soc=NAN)
    assert bus.row(dt_s=1, bms_soc=0.35, odometer_km=130.0).soc == pytest.approx(0.35, abs=0.02)


def test_without_a_bms_the_distance_bridges_a_lost_drive():
    bus = Bus(bms_soc=NAN)
    for number in range(200):  # 11 Ah in 20 km
        before = bus.row(20.0, odometer_km=100 + number / 10)
    after = bus.row(20.0, silent_s=900, odometer_km=130.0)
    assert before.soc - after.soc == pytest.approx(0.056, abs=0.01)


def test_a_short_silence_in_a_charge_is_charge():
    bus = Bus(bms_soc=NAN)
    before = bus.rows(30, -50.0)
    assert bus.row(-50.0, silent_s=350).soc - before.soc == pytest.approx(0.05, abs=0.005)


def test_rows_without_a_current_widen_the_interval_until_the_bms_can_account_for_them():
    bus = Bus()
    bus.rows(10, 20.0)
    for number in range(1, 101):
        blind = bus.row(NAN, bms_soc=round(0.5 - number / 1000, 2), odometer_km=100 + number / 5)
    after = bus.row(20.0)
    assert (blind.faults, blind.soc_low < 0.3) == (("current_missing",), True)
    assert after.soc == pytest.approx(0.395, abs=0.01)
    assert width(after) < 0.12


def test_a_pack_voltage_in_whole_volts_is_not_stuck_but_one_that_never_moves_is():
    bus = Bus()
    assert not any(bus.row(amps, voltage_v=329.0).faults for amps in (0.0, 45.0) * 20)
    assert "voltage_stuck" in [bus.row(amps, voltage_v=329.0) for amps in (0.0, 250.0) * 5][-1].faults


def test_a_precharge_ramp_is_no_rested_voltage(nmc):
    def after_waking(*volts):
        estimator = Estimator(Pack(nmc, series=100))
        return [estimator.step(Sample(second, 0.0, v, 25.0)) for second, v in enumerate([*volts, *[405.0] * 6])][-1]

    assert after_waking(0.0, 290.0, 372.0, 398.0).soc == pytest.approx(after_waking().soc, abs=0.01)
    assert after_waking().soc > 0.8


def charged(chemistry, *legs):
    """Each leg is minutes, the C-rate, and the highest cell's voltage at its start and end."""
    cell = load_cell(chemistry)
    estimator, time_s = Estimator(Pack(cell)), 0
    for minutes, c_rate, first_v, last_v in [*legs, (3, 0.0, legs[-1][3] - 0.05, legs[-1][3] - 0.06)]:
        for minute in range(minutes):
            time_s += 60
            voltage_v = first_v + (last_v - first_v) * (minute + 1) / minutes
            estimator.step(Sample(time_s, -c_rate * cell.capacity_ah, voltage_v, 25.0, bms_soc=1.0))
    return [(anchor.kind, round(anchor.soc, 2)) for anchor in estimator.track_record.anchors]


@pytest.mark.parametrize(
    ("chemistry", "legs", "anchors"),
    [
        ("lfp", [(60, 0.3, 3.38, 3.42), (6, 0.3, 3.42, 3.55)], [("full_charge", 0.98)]),
        ("lfp", [(60, 0.3, 3.38, 3.42), (6, 0.3, 3.42, 3.6), (10, 0.02, 3.6, 3.6)], [("full_charge", 1.0)]),
        ("lfp", [(60, 0.3, 3.38, 3.42)], []),
        ("lfp", [(30, 1.0, 3.5, 3.54)], []),  # fast or cold: high all along, but no knee
        ("nmc", [(60, 0.5, 3.9, 4.2), (10, 0.2, 4.2, 4.2), (10, 0.02, 4.2, 4.2)], [("full_charge", 1.0)]),
        ("nmc", [(60, 0.5, 3.9, 4.2)], [("full_charge", 0.98)]),  # few cars taper
        ("nmc", [(60, 0.5, 3.6, 3.9)], []),
    ],
)
def test_a_full_charge_is_known_by_its_voltage_and_never_by_the_bms_alone(chemistry, legs, anchors):
    assert charged(chemistry, *legs) == anchors


@given(st.floats(0, 1), st.lists(st.floats(0, 1), min_size=3, max_size=3), st.floats(0, 1))
def test_advice_never_harms_while_the_interval_holds(own, interval, where):
    low, soc, high = sorted(interval)
    advised, truth = advised_soc(own, soc, low, high), low + where * (high - low)
    assert (advised is None) == (low <= own <= high)
    assert advised is None or abs(advised - truth) <= abs(own - truth) + 1e-12


@pytest.mark.parametrize(("soc", "rise_v", "full"), [(0.5, 8.0, False), (0.5, 20.0, True), (0.91, 8.0, True)])
def test_a_gentle_knee_is_believed_only_where_the_pack_may_be_full(soc, rise_v, full):
    bus = Bus(bms_soc=NAN)
    bus.rows(10)
    bus.estimator.calibrate(soc, 0.02)
    for number in range(42):  # seven points, the last two of them rising
        bus.row(-60.0, voltage_v=340.0 + number / 100 + rise_v * max(0, number - 29) / 12)
    after = bus.rows(8)
    assert (bus.estimator.take_full_charge() is not None, after.soc > 0.95) == (full, full)
