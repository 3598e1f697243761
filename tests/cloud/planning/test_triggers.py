import math
from random import Random

import pytest

from cellward.calibration.plan import Cost
from cellward.messages import Status
from cellward_cloud.fleet.depots import Rules
from cellward_cloud.planning.range_drift import PastTrip, find_drift
from cellward_cloud.planning.triggers import Evidence, due_at, find_need
from cellward_depot.profiles import profile_settings
from cellward_edge.agent import Agent
from cellward_edge.profile import Profile
from cellward_sim.chemistry import LFP, NMC
from cellward_sim.spec import BUS, VehicleSpec
from cellward_sim.vehicle import Vehicle
from tests.cloud.made_up_depot import BATTERY, DAY, HOUR, NOON, status


def need(found=None, **changes):
    return find_need(Evidence(found or status(), **{"first_seen": NOON - DAY} | changes), Rules(), NOON)


def test_each_trigger_gives_a_reason_and_they_rank_by_urgency():
    needs = {
        "fault code": need(status(faults=["soc_fault"])),
        "Requested by": need(requested_by="the operator"),
        "shows 60%": need(status(bms_error=0.1)),
        "7.0 points off or more, and the depot allows 3": need(status(doubt=0.07)),
        "within two days": need(status(doubt=0.01, bms_error=0.024), calibrated_at=NOON - 8 * DAY),
        "Comparable": need(drift="Comparable trips have changed."),
        "never been measured": need(status(capacity_measured=False), new_capacity_ah=400, first_seen=NOON - 9 * DAY),
        "for 100 days": need(calibrated_at=NOON - 100 * DAY),
    }
    assert [words for words, found in needs.items() if words not in found.reason] == []
    assert [found.urgency for found in needs.values()] == sorted(
        (found.urgency for found in needs.values()), reverse=True
    )
    assert need() is None


def test_a_costly_calibration_is_not_repeated_as_soon_as_a_cheap_one():
    soon = {"found": status(doubt=0.01, bms_error=0.035), "calibrated_at": NOON - 3 * DAY}
    assert need(**soon)
    assert need(**soon, cost=Cost.usual(BATTERY, by_a_charge=False)) is None


@pytest.mark.parametrize(
    ("offset", "trusted_days", "is_needed"), [(0.2, 30, False), (-0.08, 30, False), (-0.15, 30, True), (0.2, 0, True)]
)
def test_a_drift_that_the_correction_can_follow_books_nothing(offset, trusted_days, is_needed):
    corrected = {"follows_estimate": True, "steered_by": -offset, "trusted_for_s": trusted_days * DAY}
    found = status(doubt=0.015, bms_offset=offset, bms_drift_per_day=offset / 10, **corrected)
    assert bool(need(found, calibrated_at=NOON - 10 * DAY)) == is_needed


def test_a_history_of_small_closing_errors_puts_the_next_calibration_off():
    def days(own_drift):
        found = status(doubt=0.02, own_drift_per_day=own_drift)
        return (due_at(Evidence(found, 0, calibrated_at=NOON - 5 * DAY), Rules(), NOON) - NOON) / DAY

    assert 2 * days(None) < days(0.001) < 60


@pytest.mark.parametrize(
    ("age_days", "low_ah", "tested_days_ago", "words"),
    [(400, 380, 400, "400 days ago"), (100, 270, 100, "warranty"), (100, 380, 100, None), (400, 270, 30, None)],
)
def test_a_capacity_test_is_booked_yearly_or_near_the_warrantys_threshold(age_days, low_ah, tested_days_ago, words):
    found = status(capacity_measured=True, since_capacity_s=age_days * DAY, capacity_low_ah=low_ah)
    past = {"first_seen": 0, "calibrated_at": NOON - 20 * DAY, "capacity_tested_at": NOON - tested_days_ago * DAY}
    wanted = need(found, new_capacity_ah=400, **past)
    assert (words in wanted.reason and wanted.capacity_only) if words else wanted is None


def season_c(day):
    return 9 - 14 * math.cos(2 * math.pi * day / 365)


def year_of_trips(seed, range_lost=lambda day: 0.0):
    """Two trips a day on three routes, where heating can add more than half to the consumption."""
    random, weather_k, trips = Random(seed), 0.0, []
    for day in range(365):
        weather_k = 0.8 * weather_k + random.gauss(0, 2.5)
        for start_h in (6, 13):
            route, ambient_c = random.randrange(3), season_c(day + 40 * seed) + weather_k + (start_h - 9) / 2
            mass_kg, speed_kmh = random.uniform(13e3, 18e3), 16 + 5 * route + random.gauss(0, 1.5)
            climate_kw = 0.6 * max(0, 16 - ambient_c) + 0.5 * max(0, ambient_c - 22)
            kwh_per_km = (0.45 + 0.08 * route + mass_kg / 30e3 + climate_kw / speed_kmh) * random.gauss(1, 0.05)
            start, swing = day * DAY + start_h * HOUR, 60 * kwh_per_km / 300 / (1 - range_lost(day))
            trips.append(PastTrip(start, start + 60 / speed_kmh * HOUR, 60, swing, ambient_c, mass_kg, str(route)))
    return trips


def test_the_seasons_and_slow_ageing_do_not_trigger():
    years = [year_of_trips(seed, lambda day: 0.03 * day / 365) for seed in range(12)]
    assert sum(any(find_drift(trips, day * DAY) for day in range(0, 365, 2)) for trips in years) <= 1


def test_a_real_loss_of_range_triggers_within_weeks():
    years = [year_of_trips(seed, lambda day: 0.15 * (day > 200)) for seed in range(12)]
    found = [next(filter(None, (find_drift(trips, day * DAY) for day in range(200, 240))), None) for trips in years]
    assert sum(map(bool, found)) >= 10
    assert "more of the shown charge" in next(filter(None, found))


def watch(cells, spec, days, ambient_c=lambda day: 15):
    """The real agent on a bus that is calibrated in its first days. Yields each noon's need and true error."""
    vehicle, random = Vehicle(spec), Random(spec.seed)
    agent = Agent(Profile.model_validate(profile_settings(spec, cells / f"{spec.chemistry.name}.json")), 0)
    world, calibrated_at, latest = vehicle.world, None, None
    for step in range(days * 48):
        now, hour = 1800 * (step + 1), step / 2 % 24
        world.key_on, world.ambient_c = 6 <= hour < 16, ambient_c(step / 48)
        world.plugged, world.drive_w = not world.key_on, random.uniform(5e3, 20e3)
        agent.tick(now, 1800, vehicle.step(1800))
        latest = next((event for event in reversed(agent.events) if isinstance(event, Status)), latest)
        agent.mark_saved()
        if step in (10, 4 * 48 + 10):
            agent.monitor.estimators[0].calibrate(min(1.0, vehicle.soc), 0.005)
            vehicle.bms[0].soc, calibrated_at = vehicle.soc, now
        if hour == 12 and step > 5 * 48:
            full_at = latest.since_full_s and now - latest.since_full_s
            evidence = Evidence(latest, 0, calibrated_at=calibrated_at, full_at=full_at)
            yield find_need(evidence, Rules(period_days=1000), now), vehicle.shown_soc - vehicle.soc


@pytest.mark.parametrize(("chemistry", "offset_c"), [(LFP, 0.0005), (LFP, -0.0003), (NMC, 0.0005)])
def test_a_drifting_sensor_is_flagged_before_the_error_passes_its_limit(cells, chemistry, offset_c):
    slow = BUS.model_copy(update={"charger_w": 30e3})  # a faster one would reach full within one of these steps
    spec = VehicleSpec(chemistry, series=180, abilities=slow, soc=0.85, current_offset_c=offset_c)
    error = next(error for found, error in watch(cells, spec, 30) if found)
    assert 0.015 < abs(error) < Rules().soc_error_limit + 0.005  # it is asked only at noon


@pytest.mark.parametrize(("chemistry", "usual_soc"), [(LFP, 1.0), (NMC, 0.85)])
@pytest.mark.long
def test_a_healthy_vehicle_is_left_alone_from_summer_into_winter(cells, chemistry, usual_soc):
    spec = VehicleSpec(chemistry, series=180, soc=0.85, usual_soc=usual_soc, current_offset_c=0.00001)
    noons = list(watch(cells, spec, 60, lambda day: season_c(182 + 3 * day)))
    assert max(abs(error) for _, error in noons) < 0.03
    assert not any(found for found, _ in noons)


def test_a_pack_that_was_never_anchored_needs_one_calibration_but_doubt_about_its_capacity_asks_for_no_more():
    def need(curable_doubt):
        unsure = Status(
            at=0,
            activity="parked",
            soc=0.8,
            soc_low=0.73,
            soc_high=0.88,
            curable_doubt=curable_doubt,
            **dict.fromkeys(("capacity_ah", "capacity_low_ah", "capacity_high_ah"), 400),
            **dict.fromkeys(("discharge_limit_w", "charge_limit_w"), 0),
        )
        return find_need(Evidence(unsure, 0), Rules(), 0)

    assert "7.5 points off" in need(0.08).reason
    assert need(None) == need(0.08)
    assert need(0.02) is None
