import json
from dataclasses import replace

import numpy as np
import pytest

from cellward.units import DAY_S
from cellward_cloud.forecast.calendar import Calendar
from cellward_depot.study import figures, fleet, run
from cellward_depot.study.baselines import NOTHING, LeftAlone
from cellward_depot.study.service import SERVICE_STEP_S, TimeInService
from cellward_depot.study.with_agent import WithAgent
from cellward_sim.vehicle import Vehicle

BERLIN = Calendar("Europe/Berlin")
HYBRID = 3


def test_half_of_the_fleet_is_lfp_that_never_reaches_full():
    specs = [member.spec for member in fleet.synthetic(BERLIN, 20, 1, 0).members]
    assert sum(spec.chemistry.name == "lfp" and spec.usual_soc < 1 for spec in specs) >= 10
    assert max(abs(spec.current_offset_c) for spec in specs) <= 1 / 500


@pytest.mark.long
def test_long_steps_agree_with_steps_of_a_second(cells):
    setup = fleet.synthetic(BERLIN, 2, 1, 0)
    member, found = setup.members[1], []
    for step_s in (SERVICE_STEP_S, 1.0):
        vehicle = Vehicle(member.spec)
        service = TimeInService(member, vehicle, WithAgent(vehicle, cells, setup.start), setup.start, step_s)
        service.advance(setup.start + 8 * 3600)
        cycles = service.tally.cycles  # later it depends on the moment at which a step starts a charge on the road
        service.advance(setup.start + 11 * 3600)
        found.append((np.abs(service.tally.errors).mean(), cycles))
    (long_error, long_cycles), (short_error, short_cycles) = found
    assert long_error == pytest.approx(short_error, abs=0.005)
    assert long_cycles == pytest.approx(short_cycles, rel=0.05)


def test_a_policy_that_holds_the_charger_all_night_is_counted_late():
    class Careless(LeftAlone):
        def _decide(self, now, dt_s):
            return NOTHING | {"HoldCharger": 1}

    setup, late = fleet.synthetic(BERLIN, 1, 2, 0), []
    for policy in (LeftAlone, Careless):
        vehicle = Vehicle(setup.members[0].spec)
        service = TimeInService(setup.members[0], vehicle, policy(vehicle, 0, BERLIN), setup.start)
        service.advance(setup.start + 2 * DAY_S)
        late.append(service.tally.late_departures)
    assert late == [0, 1]


@pytest.mark.usefixtures("fitted")
def test_the_whole_product_calibrates_a_drifting_hybrid_in_time(tmp_path):
    setup = fleet.synthetic(BERLIN, HYBRID + 1, 6, 1, "poor")  # it begins on a public holiday, on which it works
    hybrid = setup.members[HYBRID]
    setup = replace(setup, members=[replace(hybrid, spec=replace(hybrid.spec, rest_margin_v=0.015))])
    [(ours, _)] = run.run_with_cloud(setup, tmp_path, "cellward")
    plain, _ = run.run_without_cloud(setup, tmp_path, "none", setup.members[0])
    assert (ours.calibrations > 0, ours.late_departures) == (True, 0)
    # Its first night goes to commissioning, and its second to the first calibration. It drifts by three points a day.
    later, left_alone = (np.abs(one.errors)[np.array(one.days) >= 2].max() for one in (ours, plain))
    assert later < min(0.03, 0.6 * left_alone)


def test_the_weekly_charge_reaches_every_vehicle_that_its_maker_allows_and_is_scored_from_the_fourth_week(tmp_path):
    setup = fleet.synthetic(BERLIN, 10, 28, 0)
    setup = replace(setup, members=[setup.members[number] for number in (0, 1, 4, 9)])
    policies = "none", "weekly_full_charge"
    results = {name: [run.run_without_cloud(setup, tmp_path, name, one) for one in setup.members] for name in policies}
    none, weekly = figures.figures(setup, results).values()
    assert [kind["full_charges"] for kind in weekly["by_kind"].values()] == [1, 1, 1, 0]
    assert (weekly["first_weeks"]["full_charges"], none["full_charges"]) == (9, 0)
    assert none["first_weeks"]["soc_error_p95"] < none["soc_error_p95"]


def test_the_matched_period_takes_as_many_nights_as_it_is_given():
    setup = fleet.synthetic(BERLIN, 1, 61, 0)
    results = run.run_matched_period(
        setup, 10, lambda days: [run.run_periodic(setup, days, one) for one in setup.members]
    )
    assert run.nights_taken(setup, results) == pytest.approx(10, abs=1)


def test_a_mixed_fleet_has_every_grade_of_bms_and_a_typical_one_some_that_reset_or_wander():
    mixed, typical = (fleet.synthetic(BERLIN, 20, 1, 5, grade).members for grade in ("mixed", "typical"))
    drifts = sorted(abs(member.spec.current_offset_c) for member in mixed)
    assert drifts[-1] > 8 * drifts[0]
    assert {(not one.spec.rest_margin_v) for one in typical} == {bool(one.wander_c) for one in typical} == {True, False}


@pytest.mark.usefixtures("fitted")
def test_a_listening_bus_is_charged_full_by_its_depot(tmp_path):
    [(tally, _)] = run.run_with_cloud(fleet.synthetic(BERLIN, 1, 2, 0), tmp_path, "stock")
    assert (tally.full_charges, tally.calibrations, tally.burned_kwh) == (1, 1, 0)


@pytest.mark.usefixtures("fitted")
@pytest.mark.long
def test_the_command_studies_a_fleets_own_trips(cellward, tmp_path):
    rows = [f"a<b>{n},2026-03-{day:02} 07:00,2026-03-{day:02} 15:00,90" for n in range(2) for day in range(1, 9)]
    (tmp_path / "<i>.csv").write_text("\n".join(["vehicle,start,end,distance_km", *rows]))
    code, out, _ = cellward(
        "sim", "study", "--trips", tmp_path / "<i>.csv", "--days", 2, "--out", tmp_path / "r.html", "--json"
    )
    found, page = json.loads(out), (tmp_path / "r.html").read_text()
    assert (code, found["vehicles"], list(found["policies"])) == (0, 2, list(run.POLICIES))
    assert all(0 < policy["soc_error_p95"] < 0.2 for policy in found["policies"].values())
    assert (page.count("data:image/png"), "<i>" in page, "Who gains" in page) == (3, False, True)
