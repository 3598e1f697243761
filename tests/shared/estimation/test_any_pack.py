"""Packs of which little is known: other chemistries and windows, logs with gaps, and probes that may be on fire."""

import math
from dataclasses import replace
from random import Random

import numpy as np
import pytest

from cellward import CellwardError, Estimator, Pack, Sample, load_cell
from cellward.cell.model import Limits, unknown_cell
from cellward.cell.prior import shipped_priors
from cellward.estimation.power.gains import Ageing, Tuning
from cellward.estimation.soc.ocv import KNOTS, Ocv, place_on_curve
from cellward_sim.cell import Cell
from cellward_sim.chemistry import LFP, NMC

TITANATE = replace(NMC, v_min=1.5, v_max=2.8, soc=(0, 0.03, 0.1, 0.5, 0.9, 1), volts=(1.5, 2.0, 2.15, 2.28, 2.5, 2.79))


class Rig:
    """A simulated cell of 100 Ah when new. Its BMS, if it has one, is right, and shows this window of it."""

    def __init__(self, chemistry, model=None, soc=0.5, health=1.0, bms=None, seed=0, offset_a=0.0, **options):
        self.cell, self.bms = Cell(chemistry, 100 * health, soc, 100), bms
        self.random, self.offset_a, self.time_s = Random(seed), offset_a, 0.0
        model = model or load_cell(chemistry.name)
        self.estimator = Estimator(Pack(model, 1, 100 / model.capacity_ah, 0.06, **options))

    def shown(self, window=None):
        low, high = window or self.bms
        return (self.cell.soc - low) / (high - low)

    def row(self, current_a, silent_s=0.0, **overrides):
        self.time_s += 30 + silent_s
        voltage_v = self.cell.step(current_a, 30, 25) + self.random.gauss(0, 5e-4)
        bms_soc = round(self.shown(), 2) if self.bms else math.nan
        sample = Sample(self.time_s, current_a + self.offset_a, voltage_v, 25.0, bms_soc=bms_soc, silent_s=silent_s)
        self.estimate = self.estimator.step(sample._replace(**overrides))
        return self.estimate

    def go_to(self, soc, amps=30):
        sign = 1 if self.cell.soc > soc else -1
        while sign * (self.cell.soc - soc) > 0:
            self.row(sign * (amps if abs(self.cell.soc - soc) > 0.02 else 4))
        return self.rest(4)

    def rest(self, rows):
        return [self.row(0.0) for _ in range(rows)][-1]

    def holds(self, truth):
        return self.estimate.soc_low <= truth <= self.estimate.soc_high


def width(estimate):
    return estimate.soc_high - estimate.soc_low


def test_a_chemistry_without_a_prior_is_learned_from_its_limits():
    model = unknown_cell(Limits(v_min=1.5, v_max=2.8, max_discharge_a=9, max_charge_a=9))
    rig = Rig(TITANATE, model, health=0.9)
    for soc in (0.998, 0.003, 0.998, 0.4):
        found = rig.go_to(soc)
    assert found.capacity_low_ah < 90 < found.capacity_high_ah < found.capacity_low_ah + 12
    assert (rig.estimator.capacity_method, found.faults, rig.holds(0.4)) == ("swing", (), True)
    assert found.soc == pytest.approx(0.4, abs=0.03)


def test_a_log_that_no_curve_of_the_family_explains_is_named():
    rig = Rig(NMC, load_cell("lfp"))
    for soc in (0.9, 0.2) * 3:
        found = rig.go_to(soc)
    assert "model_mismatch" in found.faults


@pytest.mark.parametrize("chemistry", [LFP, NMC], ids=["lfp", "nmc"])
def test_a_swing_from_full_to_the_knee_measures_the_capacity_under_load(chemistry):
    rig = Rig(chemistry, health=0.75)
    assert not rig.estimator.capacity_measured
    for soc in (0.999, 0.005, 0.999):
        found = rig.go_to(soc)
    assert rig.estimator.capacity_method == "swing"
    assert found.capacity_low_ah < 75 < found.capacity_high_ah
    assert found.capacity_ah == pytest.approx(75, rel=0.03)


def test_a_chargers_log_of_deep_charges_measures_the_capacity():
    rig = Rig(LFP, soc=0.01, health=0.7)
    for _ in range(2):
        rig.cell.soc = 0.01
        rig.row(-30, silent_s=7200)
        found = rig.go_to(0.999)
    assert rig.estimator.capacity_method == "deep_charge"
    assert found.capacity_ah == pytest.approx(70, rel=0.03)


@pytest.mark.parametrize(("before", "after"), [(0.2, 0.85), (0.9, 0.3)])
def test_after_a_gap_the_voltage_overrules_the_count_at_once(before, after):
    rig = Rig(NMC)
    rig.go_to(before)
    rig.cell.soc = after
    rig.row(0.0, silent_s=8 * 3600)
    assert rig.rest(2).soc == pytest.approx(after, abs=0.1)
    assert rig.holds(after)


@pytest.mark.parametrize("start_up", [0.0, 0.5])
def test_a_waking_bms_s_start_up_value_is_no_charge(start_up):
    usual, glitched = (Rig(LFP, soc=0.85, bms=(0, 1)) for _ in range(2))
    for rig, first in ((usual, {}), (glitched, {"bms_soc": start_up})):
        rig.go_to(0.8)
        assert rig.row(0.0, silent_s=8 * 3600, **first).soc == pytest.approx(0.8, abs=0.05)
        rig.go_to(0.75)
    assert glitched.estimate[:4] == pytest.approx(usual.estimate[:4], rel=0.01)


def test_on_a_sloped_curve_the_bms_defines_the_scale_and_its_reserve_is_not_added():
    rig = Rig(NMC, bms=(0.1, 0.88))
    for soc in (0.88, 0.2) * 2:
        rig.go_to(soc)
    rig.bms = None
    for soc in (0.88, 0.15):
        found = rig.go_to(soc)
        assert found.soc == pytest.approx(rig.shown((0.1, 0.88)), abs=0.03)
    assert found.capacity_ah == pytest.approx(78, rel=0.05)


def test_a_taper_below_the_bms_s_full_is_no_full_charge():
    rig = Rig(NMC, bms=(0, 1.14))
    rig.go_to(0.98)
    assert (rig.estimator.take_full_charge(), rig.estimate.soc < 0.92) == (None, True)


def test_a_stated_window_is_the_scale(nmc):
    rig = Rig(NMC, nmc, window=(0.08, 0.9))
    for soc in (0.9, 0.1, 0.9, 0.3):
        assert rig.go_to(soc).soc == pytest.approx(rig.shown((0.08, 0.9)), abs=0.04)
    with pytest.raises(CellwardError, match="window"):
        Pack(nmc, window=(8, 90))


def test_the_interval_is_neither_too_narrow_nor_too_wide_at_several_deviations():
    """In halves of the interval on the truth's side, which are about two standard deviations."""
    misses = []
    for seed in range(16):
        random = Random(seed)
        rig = Rig(LFP, soc=0.9, health=random.gauss(0.96, 0.06), seed=seed, offset_a=random.gauss(0, 0.15))
        rig.go_to(0.999)
        found = rig.go_to(0.45)
        side = found.soc_high if rig.cell.soc > found.soc else found.soc_low
        misses.append((rig.cell.soc - found.soc) / (side - found.soc))
    within = [np.mean(np.array(misses) < halves) for halves in (0.05, 0.5, 1.0)]
    assert within[0] < 0.5 < within[1] <= within[2]
    assert within[2] > 0.9


def test_lost_lithium_keeps_the_anodes_features_at_their_distance_from_empty():
    curves = load_cell("lfp").tables.at(25)
    warp = 0.3 * Ocv(curves.soc, curves.branch_v(-1.0)).warp_by_lost_lithium()
    above_empty = np.array([0.1, 0.5, 0.69])
    place, anode = place_on_curve(np.full(3, 0.7), np.tile(warp, (3, 1)), 0.7 - above_empty)
    assert anode.soc == pytest.approx(above_empty, abs=0.03)
    assert place.soc[-1] > KNOTS[-2]  # the top knee stays at the top


def parked(**values):
    cell = load_cell("nmc")
    estimator = Estimator(Pack(cell, 100, 100 / cell.capacity_ah))
    for second in range(0, 100, 10):
        estimator.step(Sample(second, 0.0, 385.0, 24.0, temperature_max_c=26.0))
    return estimator, estimator.step(Sample(100, 0.0, 385.0, 24.0, **values))


@pytest.mark.parametrize("hottest_c", [101.0, 125.0])
def test_a_probe_that_may_be_on_fire_is_named_and_cuts_the_limits(hottest_c):
    estimator, found = parked(temperature_max_c=hottest_c)
    assert found.faults == ("temperature_high",)
    assert (estimator.limits().discharge[10].power_w, estimator.limits().charge[10].power_w) == (0, 0)
    assert estimator.step(Sample(110, 0.0, 385.0, 24.0, temperature_max_c=215.0)).faults == ("temperature_high",)


def test_a_not_available_code_is_no_fire():
    estimator, found = parked(temperature_max_c=215.0)
    assert (found.faults, estimator.limits().discharge[10].power_w > 0) == ((), True)


@pytest.mark.parametrize(("km_per_row", "faults"), [(0.0, ()), (0.1, ("current_stuck",))])
def test_exactly_no_current_with_a_noisy_voltage_is_stuck_only_on_the_road(km_per_row, faults):
    estimator, _ = parked()
    for row in range(12):
        found = estimator.step(Sample(110 + 10 * row, 0.0, 385.0 + 2.5 * (row % 2), 24.0, odometer_km=km_per_row * row))
    assert found.faults == faults


def test_the_gains_are_looked_up_as_soon_as_capacity_and_resistance_are_known():
    ageing, tuning = Ageing(resistance_share=2.0), Tuning()
    found = [ageing.due_factors(tuning, 60, 0.8, measured) for measured in (False, True, True)]
    assert found == [None, tuning.gains.at(0.8, 2.0), None]


def test_the_lfp_family_keeps_the_step_between_two_flat_plateaus():
    volts = np.array(shipped_priors().kinds["lfp"].ocv_v)
    rise_v = volts[20:] - volts[:-20]  # over 10 points
    assert max(rise_v[90], rise_v[170]) < 0.006 < 0.02 < rise_v[110:160].max()
