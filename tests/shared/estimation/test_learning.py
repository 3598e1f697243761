"""Packs in service, whose cells are not their model's. All of it is simulated."""

import math
from dataclasses import replace
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellward import Estimator, Pack, Sample, load_cell
from cellward.calibration.target import find_targets
from cellward.estimation.soc.validation import TRUST_LASTS_S
from cellward_sim.chemistry import NMC
from cellward_sim.logger import Logger
from cellward_sim.pack import Pack as SimulatedPack
from tests.shared.estimation.service import Service, pack_of
from tests.shared.estimation.test_soc import as_samples, histories

OTHER_LFP = {"curve_shift": -0.12, "curve_offset_v": 0.02, "resistance_share": 2.0}
OTHER_NMC = {"chemistry": NMC, "series": 168, "curve_shift": 0.06, "curve_offset_v": -0.03, "voltage_step_v": 1.0}


@pytest.mark.parametrize(("chemistry", "cells"), [("lfp", OTHER_LFP), ("nmc", OTHER_NMC)])
def test_a_pack_that_is_never_full_again_is_followed_on_its_own_curve(chemistry, cells):
    service = Service(load_cell(chemistry), Logger(30, 1, 0.4), current_offset_c=-0.002, **cells)
    learning = service.days(4)
    service.cap_charging(0.85)
    service.vehicle.packs[0].spec = replace(service.vehicle.spec, current_offset_c=-0.003)
    capped = service.days(8, daily_soc=0.45)
    assert min(learning.coverage, capped.coverage) > 0.97
    assert capped.rmse < 3.5 < 8 < capped.bms_rmse
    assert capped.width < 15
    assert capped.steered_rmse < capped.bms_rmse / 2
    assert capped.harm < 2
    assert service.estimate.faults == ()


def test_a_bms_that_is_right_is_left_alone(lfp):
    service = Service(lfp, current_offset_c=0.0, current_gain_error=0.0, **OTHER_LFP)
    assert service.days(5).advised_fraction == 0
    assert service.estimator.track_record.trusted_for_s > 0


@pytest.mark.parametrize(("chemistry", "lost"), [("lfp", 0.45), ("nmc", 0.25)])
def test_capacity_is_measured_down_to_half_the_nameplate_and_then_stands(request, chemistry, lost):
    cells = {"chemistry": NMC, "series": 168} if chemistry == "nmc" else {}
    service = Service(request.getfixturevalue(chemistry), lithium_lost=lost, stale_capacity=True, **cells)
    before = service.days(2)
    service.rest_near_empty()
    service.days(1)
    after, true_ah = service.days(4), service.vehicle.packs[0].capacity_ah
    assert before.overstated < 2
    assert service.estimator.capacity_measured
    assert service.estimate.capacity_low_ah < true_ah < service.estimate.capacity_high_ah < 1.08 * true_ah
    assert after.capacities_ah == pytest.approx(true_ah, rel=0.03)
    assert after.capacities_ah.max() - after.capacities_ah.min() < 0.005 * true_ah
    assert after.rmse < 2 < 5 < after.bms_rmse
    assert {anchor.kind for anchor in service.estimator.track_record.anchors} == {"full_charge", "rest"}


def test_the_capacity_that_is_reported_is_the_one_that_is_counted_with(lfp):
    service = Service(lfp, lithium_lost=0.2)
    service.days(3)
    before = service.estimator.step(service.sample._replace(time_s=service.sample.time_s + 1, silent_s=0.0))
    after = service.estimator.step(Sample(service.sample.time_s + 31, 240 + before.current_offset_a, math.nan, 20.0))
    assert before.capacity_ah < 350
    assert service.estimator.track_record.throughput == pytest.approx(2 / after.capacity_ah, abs=2e-4)


def test_ageing_is_followed_and_the_state_does_not_grow(lfp):
    service, sizes = Service(lfp, Logger(60)), []
    for _ in range(6):
        service.vehicle.packs[0].lose_lithium(0.025)
        score = service.days(5)
        sizes.append(len(service.estimator.save()))
    assert score.coverage > 0.97
    assert service.estimate.capacity_ah == pytest.approx(service.vehicle.packs[0].capacity_ah, rel=0.07)
    assert len(service.estimator.track_record.anchors) == 30 < service.estimator.track_record.count
    assert max(sizes) < 50_000


def test_one_row_a_second_and_one_in_thirty_agree(lfp):
    quick, slow = (Service(lfp, Logger(every_s), **OTHER_LFP) for every_s in (1, 30))
    assert quick.days(1, step_s=3).coverage == slow.days(1).coverage == 1
    assert quick.estimator.track_record.count == slow.estimator.track_record.count == 2
    assert quick.estimate.soc == pytest.approx(slow.estimate.soc, abs=0.01)


def test_the_interval_starts_from_the_bms_and_is_wide_until_an_anchor(lfp):
    service = Service(lfp, soc=0.55, bms_error=0.08, usual_soc=0.5)
    service.step(30)
    first = service.estimate
    assert first.soc == pytest.approx(0.6, abs=0.05)
    assert 0.15 < first.soc_high - first.soc_low < 0.4
    assert service.estimator.advised_soc(0.05) is None
    service.cap_charging(1.0)
    assert service.days(1).coverage > 0.97
    assert service.estimate.soc_high - service.estimate.soc_low < 0.04


def test_a_miss_loses_trust_and_widens_the_interval_and_hits_win_both_back(lfp):
    service = Service(lfp)
    service.days(4)
    usual = service.days(1)
    record = service.estimator.track_record
    assert (record.misses, record.trusted_for_s > 0) == (0, True)
    service.estimator.calibrate(0.88, 0.005)  # the pack is full
    assert (record.anchors[-1].held, record.trusted_for_s, service.estimator.advised_soc(0.5)) == (False, 0, None)
    assert service.days(1).width > 1.3 * usual.width
    service.days(5)
    assert record.trusted_for_s > 0
    assert service.days(1).width < 1.3 * usual.width


def test_trust_lapses_without_an_anchor(lfp):
    service = Service(lfp)
    service.days(4)
    estimator, sample = service.estimator, service.sample
    for days, trusted in ((44, True), (46, False)):
        estimator.step(sample._replace(time_s=sample.time_s + 86400 * days, silent_s=1e9))
        assert (estimator.advised_soc(0.3) is not None) == trusted
    assert TRUST_LASTS_S == 45 * 86400


def test_the_record_has_what_the_bms_showed_before_it_jumped_to_full(lfp):
    service = Service(lfp, bms_error=-0.1, soc=0.7, current_offset_c=0.0)
    service.days(1)
    assert service.estimator.track_record.anchors[0].bms_soc == pytest.approx(0.9, abs=0.015)


@pytest.mark.parametrize("imbalance", [0.01, 0.03])
def test_imbalance_is_given_in_ah_with_both_cells(nmc, imbalance):
    service = Service(nmc, chemistry=NMC, series=168, imbalance=imbalance)
    service.days(2)
    low, _, high = service.vehicle.packs[0].cells
    spread = service.estimator.learned().spread
    assert service.estimator.imbalance_ah == pytest.approx((high.soc - low.soc) * low.capacity_ah, rel=0.45)
    assert 4.1 < spread.lowest_v < spread.highest_v < 4.21


def test_calibrations_read_and_aim_by_what_was_learned(nmc):
    service = Service(nmc, **OTHER_NMC | {"voltage_step_v": 0.0}, imbalance=0.002)
    assert not find_targets(service.estimator.curves(20), 0.001).holds(0.7, 0.8)
    service.days(2)
    service.rest_near_empty()
    service.days(2)
    service.cap_charging(0.75)
    service.days(1)
    service.vehicle.world.key_on, service.vehicle.world.drive_w = True, 0.0
    for _ in range(30):
        service.step(30)
    cell_v = service.vehicle.packs[0].cell_v[1]
    reading, by_the_model = service.estimator.read_rest(cell_v), nmc.tables.at(20).soc_at(cell_v, 1.0)
    assert reading.learned
    assert abs(reading.soc - service.vehicle.soc) < 0.015 < 0.04 < abs(by_the_model - service.vehicle.soc)


def test_another_pack_is_learned_without_being_told(lfp):
    service = Service(lfp)
    service.days(5)
    vehicle = service.vehicle
    other = SimulatedPack(replace(vehicle.spec, **OTHER_LFP, lithium_lost=0.3), Random(1))
    vehicle.packs[0].cells, vehicle.bms[0].capacity_ah = other.cells, other.capacity_ah
    service.days(3)
    assert service.days(3).coverage > 0.97
    assert service.estimate.capacity_ah == pytest.approx(other.capacity_ah, rel=0.1)


def test_a_state_of_another_nameplate_is_not_carried_over(lfp):
    service = Service(lfp)
    service.days(1)
    saved, pack = service.estimator.save(), service.estimator.pack
    assert Estimator(pack, saved=saved).track_record.count == 2
    assert Estimator(Pack(lfp, pack.series, 1.5 * pack.parallel), saved=saved).track_record.count == 0


def test_restarts_in_service_change_no_result(lfp):
    unbroken, restarted = Service(lfp, **OTHER_LFP), Service(lfp, **OTHER_LFP)
    step = restarted.step

    def step_after_a_restart(dt_s):
        if restarted.vehicle.time_s % 2700 == 0:
            restarted.estimator = Estimator(pack_of(lfp, restarted.vehicle.spec), saved=restarted.estimator.save())
        return step(dt_s)

    restarted.step = step_after_a_restart
    assert unbroken.days(2).rmse == restarted.days(2).rmse
    assert unbroken.estimator.save() == restarted.estimator.save()


cross_checks = st.tuples(
    st.floats(0, 1) | st.floats(), st.floats(0, 50) | st.floats(), st.sampled_from([0, 0, 70, 1e5])
)


@given(histories, st.lists(cross_checks, min_size=50, max_size=50), st.sampled_from([None, 0.0, 1.0]))
def test_whatever_a_vehicle_sends_the_results_are_in_order_and_can_be_saved(lfp, history, witnessed, initial_soc):
    pack = Pack(lfp, series=2)
    estimator = Estimator(pack, initial_soc=initial_soc)
    for sample, (bms_soc, odometer_km, silent_s) in zip(as_samples(history), witnessed, strict=False):
        sample = sample._replace(
            voltage_v=2 * sample.voltage_v, bms_soc=bms_soc, odometer_km=odometer_km, silent_s=silent_s
        )
        found = estimator.step(sample)
        assert 0 <= found.soc_low <= found.soc <= found.soc_high <= 1
        assert 0 < found.capacity_low_ah <= found.capacity_ah <= found.capacity_high_ah < math.inf
        assert 0 <= estimator.limits().discharge[10].power_w < math.inf
    assert Estimator(pack, saved=estimator.save()).estimate()[3:7] == estimator.estimate()[3:7]
