from dataclasses import replace

import pytest

from cellward import load_cell
from cellward.calibration.plan import Situation, choose, needed_circuit_w, plan_for
from cellward.calibration.target import find_targets, required_slope_v
from cellward_sim.spec import BUS
from tests.cloud.made_up_depot import BATTERY


def situation(soc=0.4, packs=1, temperature_c=20, **abilities):
    battery = BATTERY.model_copy(update={"packs": packs})
    return Situation(
        battery, BUS.model_copy(update=abilities), soc - 0.03, soc + 0.03, 0.85, temperature_c, temperature_c
    )


def test_the_slope_threshold_follows_the_sensor():
    assert (required_slope_v(0.002), required_slope_v(0.001)) == pytest.approx((1.0, 0.5))


def test_the_target_is_on_the_steep_part_and_no_deeper_than_needed(lfp, nmc):
    assert 0.06 < find_targets(lfp.tables.at(25), 0.002).low < 0.08
    assert (
        find_targets(lfp.tables.at(25), 0.005).low
        < find_targets(lfp.tables.at(25), 0.002).low
        < find_targets(nmc.tables.at(25), 0.002).low
    )
    assert not find_targets(lfp.tables.at(25), 0.002).holds(0.4, 0.5)
    assert find_targets(nmc.tables.at(25), 0.001).holds(0.55, 0.8)


def test_the_real_lfp_cell_is_steep_only_near_empty():
    assert 0.02 < find_targets(load_cell("lfp").tables.at(25), 0.002).low < 0.09


@pytest.mark.parametrize(
    ("given", "method"),
    [
        (situation(soc=0.05, max_soc=1.0), "rest"),
        (situation(max_soc=1.0, packs=2, transfer_w=40e3), "charge"),
        (situation(packs=2, transfer_w=40e3), "transfer"),
        (situation(soc=0.7, packs=2, transfer_w=40e3), "discharge"),
        (situation(), "discharge"),
        (replace(situation(max_soc=1.0), measure_capacity=True), "discharge"),
    ],
)
def test_the_cheapest_method_that_serves_wins(given, method):
    assert choose(given).plan.method == method


def test_the_discharge_time_is_the_energy_over_the_power():
    plan = plan_for("discharge", situation())
    [discharge] = [stage for stage in plan.stages if stage.name == "discharge"]
    assert plan.burned_kwh == pytest.approx(0.33 * 390 * 0.618, rel=0.02)
    assert 0.6 * discharge.worst_s < 3600 * plan.burned_kwh / 40 < discharge.worst_s
    assert 0.7 * 3600 * plan.burned_kwh / 40 < discharge.best_s < 3600 * plan.burned_kwh / 40


def test_a_small_circuit_is_refused_with_the_power_that_would_do():
    small = situation(soc=0.8, circuit_w=200)
    assert choose(small).plan is None
    assert "days" in choose(small).reason
    assert needed_circuit_w(small) == pytest.approx(0.76 * 400 * 626 / 8, rel=0.02)


def test_cold_lengthens_the_recharge_and_without_a_heater_forbids_the_discharge():
    warm, cold = (plan_for("discharge", situation(temperature_c=c)) for c in (20, -8))
    assert cold.stages[-1].worst_s > warm.stages[-1].worst_s + 3600
    assert "too cold" in plan_for("discharge", situation(temperature_c=-8, heater_k_per_h=0))


def test_a_window_that_is_too_short_or_a_method_that_is_not_allowed_gives_no_plan():
    assert "there is 4.0 h" in choose(situation(), available_s=4 * 3600).reason
    assert choose(situation(), up_to="charge").plan is None
