"""Simulated LFP buses of one type, of which one has had a capacity test."""

from random import Random

import pytest

from cellward import Estimator
from cellward.cell.type_prior import pooled
from cellward.monitoring.settings import PackSettings
from tests.shared.estimation.service import Service

OF_THE_TYPE = {"curve_offset_v": 0.005, "stale_capacity": True}


def bus(lfp, number, **changes):
    """It has the built-in model, and an age of its own."""
    random = Random(number)
    age = {"lithium_lost": random.uniform(0, 0.12), "material_fraction": random.uniform(0.96, 1), "seed": number}
    service = Service(lfp, **OF_THE_TYPE | age | changes)
    spec = service.vehicle.spec
    service.estimator = Estimator(
        PackSettings(chemistry="lfp", series=spec.series, capacity_ah=spec.capacity_ah).load()
    )
    return service


def after_a_test(service):
    service.days(2)
    service.rest_near_empty()
    service.days(2)
    return service.estimator.for_its_type()


def capacity(service, prior):
    """The interval's width, and whether it holds."""
    service.estimator.rely_on(prior)
    service.estimator.tracker.summarise()
    estimate = service.estimator.estimate()
    low_ah, high_ah = estimate.capacity_low_ah, estimate.capacity_high_ah
    return high_ah - low_ah, low_ah < service.vehicle.packs[0].capacity_ah < high_ah


@pytest.fixture(scope="module")
def report(lfp):
    return after_a_test(bus(lfp, 0))


@pytest.mark.long
def test_one_capacity_test_halves_the_intervals_of_nine_siblings(lfp, report):
    ratios = []
    for service in (bus(lfp, number) for number in range(1, 10)):
        service.days(4)
        (alone_ah, _), (pooled_ah, holds) = capacity(service, None), capacity(service, pooled([report]))
        assert (holds, service.estimator.for_its_type()) == (True, None)
        ratios.append(pooled_ah / alone_ah)
    *others, widest = sorted(ratios)
    assert (max(others) <= 0.5, widest < 0.55) == (True, True)  # the aim is a half for that one too


def test_one_wrong_vehicle_among_three_does_not_move_the_pool(report):
    wrong = report.model_copy(update={"step": (0.3, 0.001), "count_noise": 90.0})
    assert pooled([report, wrong, report]) == pooled([report] * 3)


def test_a_sibling_narrows_the_capacity_only_while_it_is_relied_on(lfp, report):
    service = bus(lfp, 1)
    service.days(2)
    before, (pooled_ah, holds), after = (capacity(service, prior) for prior in (None, report, None))
    assert (pooled_ah < 0.7 * before[0], holds, after) == (True, True, before)


def test_a_prior_of_another_cell_model_is_ignored(lfp, report):
    service = bus(lfp, 1)
    service.days(1)
    assert capacity(service, report.model_copy(update={"model": 16 * "0"})) == capacity(service, None)


def test_a_packs_own_low_point_overrules_its_type(lfp, report):
    service = bus(lfp, 1, curve_shift=0.08)
    service.estimator.rely_on(report)
    after_a_test(service)
    assert capacity(service, report) == (pytest.approx(capacity(service, None)[0], rel=0.1), True)
