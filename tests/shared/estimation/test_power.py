import pytest

from cellward import Estimator, Pack, Sample, Tuning
from cellward.cell.sop import SopPoint, SopTable
from cellward.estimation.power.gains import Ageing, GainTable, life_index
from cellward.estimation.power.hppc import hppc_limits_w
from tests.shared.estimation.bench import Bench


def with_limits(model, **limits):
    return model.changed(limits=model.limits.model_copy(update=limits))


def test_hppc_follows_its_equation_and_the_weakest_cell_sets_the_pack_limit(nmc):
    pack = Pack(with_limits(nmc, max_discharge_a=1e6, max_charge_a=1e6), series=3, parallel=2)
    low, high = (pack.cell.tables.at(25).at(soc) for soc in (0.2, 0.8))
    discharge_w, charge_w = hppc_limits_w(pack, [0.5, 0.2, 0.8], 25)
    assert discharge_w == pytest.approx(6 * 3.0 * (low.ocv_v - 3.0) / low.hppc_discharge_ohm)
    assert charge_w == pytest.approx(6 * 4.2 * (4.2 - high.ocv_v) / high.hppc_charge_ohm)


@pytest.mark.parametrize(("soc", "resistance", "temperature_c"), [(0.95, 1, 25), (0.25, 1.7, 5), (0.6, 1.3, 1)])
def test_the_cell_can_hold_its_limits_and_not_much_more(nmc, soc, resistance, temperature_c):
    bench = Bench(nmc, soc, resistance=resistance, temperature_c=temperature_c, initial_soc=soc)
    bench.drive(600, mean_c=0.2)
    limits = bench.estimator.limits()
    for seconds in (2, 10, 30):
        for power_w in (limits.discharge[seconds].power_w, -limits.charge[seconds].power_w):
            assert bench.can_hold(0.94 * power_w, seconds)
            assert not bench.can_hold(1.35 * power_w, seconds)


@pytest.mark.parametrize(("was", "swapped", "way", "sign"), [(0.2, 0.95, "charge", -1), (0.9, 0.06, "discharge", 1)])
def test_the_limits_follow_the_voltage_of_a_swapped_pack_before_and_after_its_soc_is_found(
    nmc, was, swapped, way, sign
):
    bench = Bench(nmc, was, initial_soc=was)
    bench.drive(600, mean_c=0.0)
    bench.hold(0.0, 600, 1)
    bench.cell.soc = swapped
    for seconds in (10, 600):
        bench.hold(0.05, seconds, 1)
        power_w = sign * getattr(bench.estimator.limits(), way)[2].power_w
        assert bench.can_hold(0.9 * power_w, 2)
    assert not bench.can_hold(2 * power_w, 2)


@pytest.mark.parametrize(
    ("soc", "temperature_c", "limits", "way", "binding"),
    [
        (0.6, 25, {}, "discharge", "current"),
        (0.03, 25, {}, "discharge", "voltage"),
        (0.97, 25, {}, "charge", "voltage"),
        (0.3, 25, {"soc_min": 0.29}, "discharge", "soc"),
        (0.3, 25, {"soc_max": 0.3}, "charge", "soc"),
        (0.6, 54, {}, "discharge", "temperature"),
        (0.3, -4, {}, "charge", "temperature"),
    ],
)
def test_each_limit_says_what_binds(nmc, soc, temperature_c, limits, way, binding):
    bench = Bench(with_limits(nmc, **limits), soc, temperature_c=temperature_c, initial_soc=soc)
    for c_rate in (0.4, -0.4) * 10:
        bench.hold(c_rate, 3, 1)
    assert getattr(bench.estimator.limits(), way)[10].binding == binding


def test_hppc_is_the_fallback_until_the_filter_has_settled(nmc):
    bench = Bench(nmc, 0.6)
    assert bench.estimator.limits().method == "hppc"
    bench.drive(100)
    assert bench.estimator.limits().method == "model"


@pytest.mark.parametrize("pairs", [1, 2])
def test_aged_resistance_is_learned_at_the_reference_and_survives_a_restart(nmc, pairs):
    tuning = Tuning(rc_pairs=pairs)
    bench = Bench(nmc, 0.95, resistance=1.6, tuning=tuning)
    bench.drive(900)
    assert Estimator(nmc, tuning=tuning, saved=bench.estimator.save()).estimate().resistance_share == pytest.approx(
        1.55, abs=0.12
    )


def test_resistance_away_from_the_reference_is_not_recorded(nmc):
    assert Bench(nmc, 0.4, resistance=1.6).drive(300).resistance_share is None


def test_a_weak_cell_lowers_the_packs_limit_and_unknown_cells_cost_a_margin(nmc):
    def limit_w(sag_ohm):
        bench, estimator = Bench(nmc, 0.15), Estimator(Pack(nmc, series=100), initial_soc=0.15)
        for second in range(300):
            current_a = 100.0 * (second // 5 % 2) - 30
            cell_v = bench.cell.step(current_a, 1, 25)
            extremes = () if sag_ohm is None else sorted((cell_v, cell_v - sag_ohm * current_a))
            estimator.step(Sample(second, current_a, 100 * cell_v, 25.0, *extremes))
        return estimator.limits().discharge[30].power_w

    assert limit_w(0.0008) < 0.9 * limit_w(0.0)
    assert limit_w(0.0008) < limit_w(None) < limit_w(0.0)


def test_a_lab_table_anchors_the_limit_and_is_never_extrapolated_upwards(nmc):
    def limit_w(model, temperature_c):
        bench = Bench(model, 0.12, temperature_c=temperature_c, initial_soc=0.12)
        for c_rate in (0.4, -0.4) * 10:
            bench.hold(c_rate, 3, 1)
        return bench.estimator.limits().discharge[10].power_w

    def measured(power_w):
        points = [
            SopPoint(soc=z, temperature_c=t, duration_s=10, discharge_power_w=power_w)
            for z in (0.11, 0.13)
            for t in (0, 10)
        ]
        return nmc.changed(sop=SopTable(points=points))

    plain_w = limit_w(nmc, 5)
    assert limit_w(measured(0.6 * plain_w), 5) == pytest.approx(0.6 * plain_w, rel=0.2)
    assert limit_w(measured(1.5 * plain_w), 5) > 1.02 * plain_w
    assert limit_w(measured(1.5 * plain_w), -10) <= limit_w(nmc.changed(pulse_power=None), -10)
    assert limit_w(measured(plain_w), 30) <= plain_w < limit_w(nmc, 30)


def test_gain_factors_come_from_either_kind_of_table():
    both = GainTable(capacity=[0.8, 1], resistance=[1, 2], factors=[[(2, 1), (8, 4)], [(1, 1), (4, 4)]])
    assert both.at(0.8, 2) == pytest.approx((8, 4))
    assert both.at(1, 1.5) == pytest.approx((2, 2))
    assert life_index(0.9, 1.5) == pytest.approx(0.5)
    assert GainTable(life=[0, 1], factors=[[(1, 1), (9, 4)]]).at(0.9, 1.5) == pytest.approx((3, 2))


def test_gain_factors_change_only_once_per_interval():
    tuning, ageing = Tuning(gains=GainTable(life=[0, 1], factors=[[(1, 1), (9, 4)]])), Ageing(resistance_share=2.0)
    found = [ageing.due_factors(tuning, 86400, 0.8) for _ in range(200)]
    assert {day: factors for day, factors in enumerate(found, 1) if factors} == dict.fromkeys(
        (91, 182), pytest.approx((9, 4))
    )


def test_another_gain_table_changes_the_filter(nmc):
    def followed_share(factors):
        bench = Bench(nmc, 0.8, tuning=Tuning(gains=GainTable(factors=[[factors]])))
        bench.drive(400, mean_c=0.0)
        before, bench.cell.resistance_share = bench.estimator.present_resistance_ratio, 1.15
        bench.drive(100, mean_c=0.0)
        return bench.estimator.present_resistance_ratio - before

    assert followed_share((1, 1)) + 0.025 < followed_share((100, 1)) < 0.2


def test_learned_capacity_reaches_the_limit_without_an_sop_table(nmc):
    def limit_w(capacity):
        bench = Bench(with_limits(nmc, soc_min=0.29).changed(pulse_power=None), 0.7, capacity=capacity)
        for soc in (0.9, 0.15, 0.9, 0.3):
            bench.go_to(soc)
            bench.hold(0, 7200, 120)
        bench.estimator.calibrate(0.3, 0.002)
        return bench.estimator.limits().discharge[30]

    assert limit_w(0.7).binding == limit_w(1.0).binding == "soc"
    assert limit_w(0.7).power_w == pytest.approx(0.7 * limit_w(1.0).power_w, rel=0.08)


def test_a_first_voltage_that_is_just_as_the_model_says_leaves_the_limits_open(lfp):
    estimator = Estimator(lfp)
    estimator.step(Sample(0.0, 0.0, estimator.curves(25.0).mean_ocv_v(estimator.estimate().soc), 25.0))
    assert estimator.limits().discharge[10].power_w > lfp.capacity_ah * 3
