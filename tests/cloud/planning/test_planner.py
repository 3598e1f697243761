from dataclasses import replace
from datetime import datetime

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cellward.calibration.plan import MARGIN_S, Situation
from cellward_cloud.fleet.depots import Rules
from cellward_cloud.planning.depot_load import DepotLoad
from cellward_cloud.planning.planner import Candidate, Planner
from cellward_cloud.planning.triggers import Need
from cellward_cloud.planning.windows import Window
from cellward_sim.spec import BUS
from tests.cloud.made_up_depot import BATTERY, DAY, HOUR, NOON

URGENT = Need(3.1, "It drifts.")


def candidate(name="bus", need=URGENT, arrival_soc=(0.35,) * 7, idle=(), duties=(), **abilities):
    situation = Situation(BATTERY, BUS.model_copy(update=abilities), 0.47, 0.53, 0.85, 22, 18)
    return Candidate(name, need, situation, False, arrival_soc, 0.6, idle, duties)


def plan(candidates, now=NOON, sure=0.97, vehicles=100, **changes):
    """With a forecast that expects every vehicle to stand from 6 to 18 hours after now."""
    rules = Rules(time_zone="Europe/Berlin", **changes)
    starts = np.array([rules.calendar.instant(rules.calendar.bin_after(now) + offset) for offset in range(48)])

    def forecast(names, slot_s):
        return [
            (np.where((starts >= now + 6 * HOUR) & (starts + slot_s <= now + 18 * HOUR), sure, 0.05), np.full(48, 0.01))
        ] * len(names)

    return Planner(rules.calendar, DepotLoad(rules, vehicles, now), now, starts, forecast).plan(candidates)


def known(day, basis="workshop", hours=12):
    return Window(NOON + day * DAY + 6 * HOUR, NOON + day * DAY + (6 + hours) * HOUR, basis)


def test_going_below_the_next_duty_needs_known_downtime_a_spare_or_an_accepted_risk():
    first, second = plan([candidate("a"), candidate("b")], spares=1)[0]
    assert (first.uses_spare, first.risk, second.uses_spare) == (True, None, False)
    assert "next duty needs about 60%" in second.risk
    for safe in (candidate(idle=[known(0)]), candidate(max_soc=1.0)):
        [proposal] = plan([safe])[0]
        assert (proposal.risk, proposal.uses_spare) == (None, False)


def test_one_full_charge_in_its_past_does_not_make_a_bus_rest_at_the_top():
    bus = candidate(idle=[known(0)], max_soc=1.0)
    bus = replace(bus, situation=replace(bus.situation, ready_soc=1.0, soc_low=0.49, soc_high=0.51), usual_soc=0.85)
    assert plan([bus])[0][0].plan.method == "charge"


def test_known_downtime_outranks_the_forecast_and_duties_cut_it():
    assert plan([candidate(idle=[known(0, "balancing")])])[0][0].window.basis == "balancing"
    duties = [(NOON + day * DAY - 6 * HOUR, NOON + day * DAY + 5 * HOUR) for day in range(3)]
    assert plan([candidate(idle=[known(-1, hours=90)], duties=duties)], sure=0.1)[0][0].window.start == duties[0][1]


def test_the_most_urgent_vehicle_goes_first_and_the_others_are_told_why_not():
    fleet = [candidate("calm", Need(1, "Due.")), candidate("urgent")]
    for limit, words in (
        ({"at_once": 1}, "at once"),
        ({"charging_kw": 150}, "150 kW"),
        ({"vehicles": 2, "reserve": 1}, "reserve"),
    ):
        proposals, verdicts = plan(fleet, **limit)
        assert [proposal.candidate.vehicle for proposal in proposals] == ["urgent"]
        assert words in verdicts["calm"]


def test_a_vehicle_that_cannot_be_served_is_told_what_would_change_that():
    assert "at best 60% sure" in plan([candidate()], sure=0.6)[1]["bus"]
    assert "kW would do it in 8 h" in plan([candidate(circuit_w=1000)])[1]["bus"]
    assert "calendar entry that long" in plan([candidate(idle=[known(0, hours=3)])], sure=0.1)[1]["bus"]


def test_the_night_that_burns_least_is_chosen_when_the_need_can_wait():
    emptier_on_thursday, patient = (0.5, 0.5, 0.5, 0.2, 0.5, 0.5, 0.5), Need(1, "Due.", can_wait_days=7)
    nights = [known(day) for day in range(4)]
    assert (
        plan([candidate(need=patient, arrival_soc=emptier_on_thursday, idle=nights)])[0][0].window.start
        == nights[2].start
    )
    assert plan([candidate(arrival_soc=emptier_on_thursday, idle=nights)])[0][0].window.start == nights[0].start
    assert "waits for Thursday" in plan([candidate(need=patient, arrival_soc=emptier_on_thursday)])[1]["bus"]


def test_capacity_is_measured_only_where_the_vehicle_can():
    wish = Need(1.5, "Its range has changed.", measure_capacity=True)
    proposals, _ = plan(
        [candidate(name, wish, idle=[known(0, hours=20)], max_soc=cap) for name, cap in (("a", 1.0), ("b", 0.85))]
    )
    assert [proposal.measure_capacity for proposal in proposals] == [True, False]


spans = st.lists(st.tuples(st.floats(-12, 60), st.floats(0.1, 20)), max_size=4)
members = st.tuples(st.floats(1, 5), st.sampled_from([0.85, 1.0]), st.sampled_from([50e3, 150e3]), spans, spans)
eves = [
    datetime(2026, month, day, 12, tzinfo=Rules(time_zone="Europe/Berlin").calendar.zone)
    for month, day in ((3, 28), (10, 24), (6, 9))
]


@given(
    st.lists(members, min_size=1, max_size=7),
    st.sampled_from(eves),
    st.floats(0, 16),
    st.integers(0, 4),
    st.integers(0, 3),
    st.sampled_from([None, 120, 320]),
)
def test_no_plan_overlaps_known_use_breaks_a_limit_or_books_a_vehicle_twice(
    fleet, eve, later_h, at_once, reserve, charging_kw
):
    now = eve.timestamp() + later_h * HOUR

    def instants(given_h):
        return [(now + start * HOUR, now + (start + length) * HOUR) for start, length in given_h]

    candidates = [
        candidate(
            f"v{n}",
            Need(urgency, ""),
            idle=[Window(*span, "idle") for span in instants(idle)],
            duties=instants(duties),
            max_soc=cap,
            charger_w=watts,
        )
        for n, (urgency, cap, watts, idle, duties) in enumerate(fleet)
    ]
    proposals, verdicts = plan(
        candidates, now, vehicles=len(fleet), at_once=at_once, reserve=reserve, charging_kw=charging_kw, spares=1
    )
    assert sorted([*verdicts, *(proposal.candidate.vehicle for proposal in proposals)]) == [
        each.vehicle for each in candidates
    ]
    for proposal in proposals:
        window = proposal.window
        assert now <= window.start < window.end - proposal.plan.worst_s - MARGIN_S
        assert not any(start < window.end and end > window.start for start, end in proposal.candidate.duties)
        together = [other for other in proposals if other.window.start <= window.start < other.window.end]
        assert len(together) <= min(at_once, len(fleet) - reserve)
        assert sum(other.candidate.situation.abilities.charger_w for other in together) <= 1000 * (
            charging_kw or np.inf
        )
        assert sum(other.uses_spare for other in together) <= 1
