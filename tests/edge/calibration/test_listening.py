"""A vehicle as it is sold, charged by its depot. The agent only says what came of it."""

from dataclasses import replace

import pytest

from cellward.messages import Booking, Description, Desired, Progress, Status
from cellward_depot.profiles import profile_settings
from cellward_edge.agent import Agent
from cellward_edge.profile import Profile
from cellward_sim.chemistry import NMC
from cellward_sim.spec import STOCK, VehicleSpec
from cellward_sim.vehicle import Vehicle

HOUR, START = 3600, 20_000 * 86400
BUS = VehicleSpec(stock=True, abilities=STOCK, soc=0.55, bms_error=-0.08, ambient_c=20)
BOOKING = Booking(id="one", start=START + 2 * HOUR, ready_by=START + 6 * HOUR, ready_soc=1, method="charge")


class Night:
    def __init__(self, booked=True, **changes):
        spec = replace(BUS, **changes)
        self.vehicle, self.now, self.events = Vehicle(spec), START, []
        self.world, self.profile = self.vehicle.world, Profile.model_validate(profile_settings(spec, None))
        self.world.plugged = True
        self.agent = Agent(self.profile, START, transmit=True)
        if booked:
            self.agent.receive(Desired(revision=1, bookings=[BOOKING]))

    def until(self, hour, restarts=False, **world):
        for name, value in world.items():
            setattr(self.world, name, value)
        while self.now < START + hour * HOUR:
            self.now += 30
            assert self.agent.tick(self.now, 30, self.vehicle.step(30)) == []
            self.events += self.agent.events
            self.agent.mark_saved()
            if restarts and self.now % 600 == 0:
                self.agent = Agent(self.profile, self.now, transmit=True, saved=self.agent.snapshot())
        return self

    def told(self, kind=Progress):
        return [event for event in self.events if isinstance(event, kind)]


@pytest.mark.parametrize(
    "changes",
    [{}, {"sleeps_after_s": 0}, {"bms_error": 0.08}, {"packs": 2}, {"chemistry": NMC, "series": 168}],
    ids=["low", "sleeps at once", "high", "two packs", "nmc"],
)
def test_a_booked_full_charge_is_proved_without_a_rest_and_says_what_the_bms_did(changes):
    night = Night(**changes).until(2.1).until(5.5, charge_to_full=True)
    *_, done = told = night.told()
    assert [one.state for one in told] == ["accepted", "running", "done"]
    is_right = all(bms.soc > 0.99 for bms in night.vehicle.bms)  # the first of two packs to be full ends the charge
    assert (done.bms_corrected, "the BMS corrected itself" in done.reason) == (is_right, is_right)
    assert is_right or len(done.measurements) == 2
    for found in done.measurements:
        assert found.soc == pytest.approx(night.vehicle.soc, abs=0.015)
        assert found.bms_error == pytest.approx(night.vehicle.spec.bms_error, abs=0.02)
    assert night.told(Status)[-1].activity != "silent"


def test_restarts_neither_lose_nor_double_the_result():
    night = Night().until(2.1, restarts=True).until(12, restarts=True, charge_to_full=True)
    assert [one.state for one in night.told()] == ["accepted", "running", "done"]
    status = night.told(Status)[-1]
    assert status.at - status.since_full_s == pytest.approx(night.told()[-1].at, abs=300)


def test_a_bms_that_stays_wrong_at_full_is_said_to():
    done = Night(corrects_at_full=False).until(2.1).until(11, charge_to_full=True).told()[-1]
    assert (done.state, done.bms_corrected, "did not correct itself" in done.reason) == ("done", False, True)


def unplugged(night):
    night.until(2.1).until(2.2, charge_to_full=True).until(2.3, plugged=False)


def driven_off(night):
    night.until(2.1).until(2.2, charge_to_full=True).until(6.5, key_on=True, speed_kmh=20, drive_w=9e3, plugged=False)


def slow(night):
    night.vehicle.defects.charger_fraction = 0.1
    night.until(6.1, charge_to_full=True).until(7, key_on=True, speed_kmh=20, drive_w=9e3, plugged=False)


def charger_fails(night):
    night.until(2.1).until(2.14, charge_to_full=True)
    night.vehicle.defects.charger_fraction = 0


@pytest.mark.parametrize(
    ("changes", "happen", "state", "cause"),
    [
        ({}, lambda night: None, "missed", "A limit of 85%"),
        ({"soc": 0.1, "bms_error": 0, "capacity_ah": 500}, lambda night: None, "aborted", "A limit of 85%"),
        ({}, lambda night: night.until(0, plugged=False), "missed", "not plugged in"),
        ({}, lambda night: night.until(7, key_on=True, speed_kmh=20, drive_w=9e3), "missed", "in use throughout"),
        ({}, unplugged, "aborted", "unplugged"),
        ({"bms_error": 0.08}, driven_off, "aborted", "driven off"),
        ({}, slow, "aborted", "at 10 kW"),
        ({"bms_error": 0.08}, charger_fails, "aborted", "Check its limit, its plug and its charger"),
        (
            {"bms_error": 0.1, "stops_at_shown_full": True},
            lambda night: night.until(2.1).until(3, charge_to_full=True),
            "aborted",
            "The BMS showed full, but the cells",
        ),
    ],
)
def test_a_charge_that_did_not_reach_the_top_is_never_done_and_names_its_cause(changes, happen, state, cause):
    happen(night := Night(**changes))
    last = night.until(12).told()[-1]
    assert night.vehicle.soc < 0.98
    assert (last.state, last.measurements) == (state, [])
    assert cause in last.reason
    assert night.told(Status)[-1].since_full_s is None


def test_a_charger_that_pauses_is_waited_for_and_a_top_up_of_three_points_is_recognised():
    night = Night().until(2.1).until(2.2, charge_to_full=True).until(4, plugged=False).until(7, plugged=True)
    assert [one.state for one in night.told()] == ["accepted", "running", "done"]


def test_a_full_charge_that_nobody_booked_is_in_the_status_and_the_chargers_power_is_learned():
    night = Night(booked=False).until(2.5, charge_to_full=True)
    assert (night.told(), night.told(Status)[-1].bms_corrected) == ([], True)
    assert night.told(Description)[-1].charging_w == pytest.approx(100e3, rel=0.05)


def test_trouble_codes_are_reported_with_their_effect_and_outlast_a_restart_in_the_vehicles_sleep():
    night = Night(booked=False)
    night.vehicle.defects.trouble_codes = [(168, 1), (5921, 2), (8075, 0)]
    status = night.until(3.5, restarts=True).told(Status)[-1]
    assert status.activity == "asleep"
    assert [(code.spn, code.effect) for code in status.trouble_codes] == [
        (8075, "bar"),
        (5921, "calibrate"),
        (168, None),
    ]


@pytest.mark.parametrize("soc", [0.04, 0.4])
def test_a_capacity_test_by_the_depot_says_whether_it_worked(soc):
    night = Night(booked=False, soc=soc + 0.1, bms_error=0.0, material_fraction=0.9)
    test = BOOKING.model_copy(update={"start": START + HOUR, "ready_by": START + 9 * HOUR, "measure_capacity": True})
    night.agent.receive(Desired(revision=1, bookings=[test]))
    night.until(1, plugged=False, key_on=True, drive_w=22e3).until(1.5, drive_w=0.0)
    done = night.until(9, key_on=False, plugged=True, charge_to_full=True).told()[-1]
    assert (done.booking.id, done.state) == ("one", "done")
    if soc > 0.1:
        assert "was not measured" in done.reason
    else:
        assert int(done.reason.split("The capacity is ")[1].split()[0]) == pytest.approx(360, rel=0.03)
