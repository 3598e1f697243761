from dataclasses import replace

import pytest

from cellward.bus import OWN_DBC
from cellward.messages import Booking, Description, Desired, Progress, Status, Trip, TroubleCode
from cellward_depot.profiles import profile_settings
from cellward_edge.agent import Agent
from cellward_edge.bus.readings import Readings
from cellward_edge.own_booking_rules import OwnRules
from cellward_edge.profile import Profile
from cellward_sim.duty import working_days
from cellward_sim.spec import BUS, STOCK, VehicleSpec
from cellward_sim.vehicle import Vehicle

HOUR, DAY = 3600, 86400
START = 20_000 * DAY
BOOKING = Booking(id="one", start=START, ready_by=START + 20 * HOUR, ready_soc=0.85, method="discharge")
TOPS_UP = VehicleSpec(abilities=BUS.model_copy(update={"max_soc": 1.0}), soc=0.85)


def permit(agent, now):
    """As a cloud would whose bookings are those that the agent holds."""
    if question := agent.runner.permission.question:
        agent.runner.permission.hear(question.answer([question.booking], now))


class Parked:
    def __init__(self, cells, spec=VehicleSpec(), transmit=True, rules=None, **changes):  # noqa: B008
        self.vehicle, self.now, self.said = Vehicle(spec), START, []
        self.vehicle.world.plugged = True
        self.profile = Profile.model_validate(profile_settings(spec, cells / f"{spec.chemistry.name}.json") | changes)
        self.agent = Agent(self.profile, START, transmit=transmit, rules=rules)

    def wait(self, seconds, dt_s=60):
        for _ in range(round(seconds / dt_s)):
            self.now += dt_s
            self.said = self.agent.tick(self.now, dt_s, self.vehicle.step(dt_s, self.said))
            permit(self.agent, self.now)

    def events(self, kind=Progress):
        return [event for event in self.agent.events if isinstance(event, kind)]

    def states(self):
        return [event.state for event in self.events()]


@pytest.mark.parametrize(
    ("transmit", "pack", "why"),
    [(False, None, "transmit"), (True, {"chemistry": "lfp"}, "generic chemistry"), (True, {"cell": "lfp"}, "limits")],
)
def test_a_listen_only_agent_estimates_and_never_transmits(cells, transmit, pack, why):
    parked = Parked(cells, transmit=transmit, **{"pack": pack | {"series": 192, "capacity_ah": 400}} if pack else {})
    parked.agent.receive(Desired(revision=1, bookings=[BOOKING]))
    for _ in range(10):
        parked.wait(60)
        assert parked.said == []
    assert parked.states() == ["missed"]
    assert why in parked.events()[0].reason
    assert parked.events(Status)


def test_an_expired_repeated_or_out_of_order_booking_does_nothing(cells):
    parked, old = Parked(cells), BOOKING.model_copy(update={"id": "old", "ready_by": START - 1})
    parked.agent.receive(Desired(revision=5, bookings=[old]))
    parked.agent.receive(Desired(revision=4, bookings=[BOOKING]))
    parked.agent.receive(Desired(revision=6, bookings=[old.model_copy(update={"ready_by": START + DAY})]))
    parked.wait(600)
    assert parked.states() == ["missed"]
    assert parked.vehicle.command is None


def test_a_booking_waits_for_its_window_and_for_the_vehicle_to_be_parked(cells):
    parked = Parked(cells, VehicleSpec(soc=0.4, usual_soc=0.4))
    parked.agent.receive(Desired(revision=1, bookings=[BOOKING.model_copy(update={"start": START + 1200})]))
    parked.wait(1140)
    parked.vehicle.world.key_on = True
    parked.wait(600)
    parked.vehicle.world.key_on = False
    parked.wait(240)
    assert parked.states() == ["accepted"]
    parked.wait(600)
    assert parked.states() == ["accepted", "running"]


def test_a_sleeping_vehicle_is_left_asleep_keeps_its_soc_and_is_woken_for_a_booking(cells):
    parked = Parked(cells, VehicleSpec(soc=0.06, usual_soc=0.05))
    parked.wait(7 * HOUR)
    asleep = parked.events(Status)[-1]
    assert (parked.said, parked.vehicle.awake, asleep.activity) == ([], False, "asleep")
    assert asleep.soc == pytest.approx(0.06, abs=0.015)
    parked.agent.receive(Desired(revision=1, bookings=[BOOKING]))
    parked.wait(300)
    assert parked.states() == ["accepted", "running"]


def test_a_bus_that_falls_silent_on_the_road_is_a_gap_and_not_sleep(cells):
    parked = Parked(cells, VehicleSpec(soc=0.99))
    world = parked.vehicle.world
    parked.wait(600)
    world.key_on, world.speed_kmh, world.drive_w = True, 30, 100e3
    parked.wait(600)
    parked.vehicle.step(1800)
    parked.agent.tick(parked.now + 1800, 1800, [])
    assert parked.events(Status)[-1].activity == "silent"
    parked.wait(60)
    found = parked.agent.monitor.estimate()
    assert found.soc_low < parked.vehicle.soc < found.soc_high
    world.key_on, world.speed_kmh = False, 0
    parked.wait(60)
    assert [trip.distance_km for trip in parked.events(Trip)] == [pytest.approx(20.5, abs=0.6)]


def test_the_driver_can_ask_for_a_calibration_and_cancel_it(cells):
    parked = Parked(cells, TOPS_UP)
    for request in (1, 0, 2, 0):
        parked.vehicle.world.driver_request = request
        parked.wait(300)
    assert [(event.origin, event.state) for event in parked.events()][::3] == [
        ("driver", "accepted"),
        ("driver", "aborted"),
    ]


def test_an_autonomous_agent_books_the_idle_time_that_it_has_seen(cells):
    parked = Parked(cells, TOPS_UP, rules=OwnRules(autonomous=True, period_days=10))
    for hour in range(15 * 24):
        parked.vehicle.world.key_on = 6 <= hour % 24 < 18
        parked.wait(HOUR, 600 if hour > 14 * 24 else HOUR)
    [booked] = [event for event in parked.events() if event.state == "done"]
    assert booked.origin == "vehicle"
    assert booked.at > START + 14 * DAY
    assert booked.booking.ready_by % DAY <= 6 * HOUR


def test_the_vehicle_obeys_our_limits_so_an_aged_pack_charges_more_slowly(cells):
    def charged_to(resistance_share):
        fast = BUS.model_copy(update={"charger_w": 600e3})
        parked = Parked(cells, VehicleSpec(abilities=fast, soc=0.3, resistance_share=resistance_share, ambient_c=20))
        parked.wait(600, 2)
        assert parked.vehicle.charging_w == pytest.approx(parked.agent.monitor.limits().charge[30].power_w, rel=0.05)
        return parked.vehicle.soc

    assert charged_to(2.2) < charged_to(1.0) - 0.02


def test_a_listening_agent_measures_a_full_charge_that_was_booked(cells):
    parked = Parked(cells, replace(TOPS_UP, usual_soc=1.0, soc=0.8), transmit=False)
    parked.agent.receive(Desired(revision=1, bookings=[BOOKING.model_copy(update={"method": "charge"})]))
    parked.wait(7 * HOUR)
    assert (parked.states(), parked.said) == (["accepted", "running", "done"], [])
    assert parked.events()[-1].measurements[0].soc == pytest.approx(parked.vehicle.soc, abs=0.015)


@pytest.mark.parametrize(("soc", "methods"), [(0.05, ["rest"]), (0.5, [])])
def test_a_listening_agent_measures_a_rest_by_itself_but_only_on_a_steep_part(cells, soc, methods):
    parked = Parked(cells, VehicleSpec(soc=0.2 + soc, usual_soc=0.01), transmit=False)
    world = parked.vehicle.world
    world.key_on, world.drive_w = True, 50e3
    parked.wait(HOUR)
    world.key_on = False
    parked.wait(20 * HOUR)
    assert [event.method for event in parked.events()] == methods
    assert all(abs(event.measurements[0].soc - parked.vehicle.soc) < 0.015 for event in parked.events())


def test_the_latest_records_are_repeated_for_a_cloud_that_has_lost_them(cells):
    parked = Parked(cells)
    for revision, (bookings, resync) in enumerate([([BOOKING], 0), ([], 0), ([], 7), ([], 7)], 1):
        parked.agent.receive(Desired(revision=revision, bookings=bookings, resync=resync))
        parked.wait(60)
    assert parked.states() == ["accepted", "cancelled", "cancelled"]


def silence(vehicle, *names):
    messages = vehicle.messages
    vehicle.messages = lambda: {name: values for name, values in messages().items() if name not in names}


@pytest.mark.parametrize("clock_s", [30, START + 120])
def test_an_outage_that_the_clock_has_missed_widens_the_interval(cells, clock_s):
    parked = Parked(cells, VehicleSpec(soc=0.85, usual_soc=0.3))
    parked.wait(120)
    parked.agent.monitor.estimators[0].calibrate(0.85, 0.01)
    saved, world = parked.agent.snapshot(), parked.vehicle.world
    world.key_on, world.drive_w = True, 50e3
    for _ in range(150):
        parked.vehicle.step(60)
    parked.now, parked.agent = clock_s, Agent(parked.profile, clock_s, transmit=True, saved=saved)
    parked.wait(10, 5)
    assert parked.agent.monitor.mean("soc_low") < parked.vehicle.soc < 0.4


def test_a_silent_pack_gets_no_advice_and_is_reported(cells):
    parked = Parked(cells, VehicleSpec(packs=2, capacity_ah=200))
    parked.vehicle.world.key_on, parked.vehicle.world.drive_w = True, 60e3
    parked.wait(300)
    both = len(parked.said)
    silence(parked.vehicle, "Pack2", "Cells2")
    parked.wait(600)
    assert (2 * len(parked.said), parked.events(Status)[-1].faults) == (both, ["current_missing"])


def test_a_key_that_is_no_longer_heard_does_not_stay_on(cells):
    parked = Parked(cells)
    parked.vehicle.world.key_on = True
    parked.wait(120)
    silence(parked.vehicle, "Vehicle")
    parked.wait(120)
    assert (parked.agent.monitor.activity, parked.said, len(parked.events(Trip))) == ("parked", [], 1)


def test_without_the_keys_signal_halts_and_descents_do_not_end_a_trip(cells):
    signals = {"current_a": {"signal": "Pack1.Current"}, "voltage_v": {"signal": "Pack1.Voltage"}}
    bus = Parked(cells, transmit=False, extends=None, dbc=OWN_DBC, signals=signals)
    bus.vehicle.world.plugged, bus.vehicle.world.key_on = False, True
    for bus.vehicle.world.drive_w in (80e3, 0.0, 80e3, -40e3, 80e3, 0.0):
        bus.wait(120, 10)
    assert ([status.activity for status in bus.events(Status)], bus.events(Trip)) == (["in_use"] * 3, [])
    bus.wait(300, 10)
    assert (bus.agent.monitor.activity, len(bus.events(Trip))) == ("parked", 1)


def test_rolling_backwards_is_motion():
    readings = Readings(1)
    readings.take(1, [(("speed_kmh", 0), -3.0)])
    assert readings.was_on("speed_kmh")


def test_a_clock_that_nobody_vouches_for_ends_no_booking(cells):
    parked, later = Parked(cells), START + 400 * DAY
    parked.agent.receive(Desired(revision=1, bookings=[BOOKING]))
    agent = Agent(parked.profile, later, transmit=True, saved=parked.agent.snapshot(), clock_known=False)
    agent.tick(later + 1, 1, [])
    assert agent.runner.state.bookings.entries[0].left_s > 19 * HOUR


def test_a_stored_run_turns_back_when_the_number_of_packs_has_changed(cells):
    one, two = Parked(cells, VehicleSpec(soc=0.3)), Parked(cells, VehicleSpec(packs=2, capacity_ah=200))
    one.agent.receive(Desired(revision=1, bookings=[BOOKING]))
    one.wait(420, 2)
    two.now, two.agent = one.now, Agent(two.profile, one.now, transmit=True, saved=one.agent.snapshot())
    two.wait(20, 1)
    assert (two.agent.runner.state.run.phase, two.vehicle.circuit.power_w) == ("recharge", 0)


def test_an_agent_that_only_advises_says_so(cells):
    parked = Parked(cells)
    del parked.profile.commands["stay_awake"]
    parked.agent = Agent(parked.profile, START, transmit=True)
    parked.wait(120)
    assert (parked.events(Description)[0].shadow, parked.events(Description)[0].advises) == (True, True)
    assert parked.said


def test_each_reference_point_is_reported_once_with_its_prediction(cells):
    parked = Parked(cells, replace(TOPS_UP, usual_soc=1.0), transmit=False)
    for dt_s in working_days(parked.vehicle, 3, 0.4, 120):
        parked.wait(dt_s, dt_s)
    anchors, last = [anchor for status in parked.events(Status) for anchor in status.anchors], parked.events(Status)[-1]
    assert [(anchor.kind, anchor.held) for anchor in anchors] == [("full_charge", True)] * 4
    assert [(anchor.at - START) // DAY for anchor in anchors] == [0, 0, 1, 2]
    assert anchors[-1].foretold_low < anchors[-1].soc < anchors[-1].foretold_high < anchors[-1].foretold_low + 0.1
    assert (last.trusted_for_s > 44 * DAY, last.advised_soc, last.imbalance_ah > 0) == (True, None, True)


def test_a_bms_that_corrects_itself_in_its_sleep_does_not_blind_us(cells):
    parked = Parked(cells, VehicleSpec(soc=0.5, usual_soc=0.3))
    parked.wait(60)
    parked.agent.monitor.estimators[0].calibrate(0.5, 0.01)
    parked.wait(2 * HOUR)
    parked.vehicle.bms[0].soc += 0.02
    parked.vehicle.world.key_on = True
    parked.wait(60)
    assert 0.03 < parked.agent.monitor.mean("soc_high") - parked.agent.monitor.mean("soc_low") < 0.15


def test_a_barring_trouble_code_keeps_a_calibration_from_starting_and_turns_one_back(cells):
    barring = [TroubleCode(source=0xF3, spn=8075, fmi=0)]
    for waited_s, last in ((0, "missed"), (HOUR, "aborted")):
        parked = Parked(cells, trouble_codes={"bar": [{"spn": 8075}]})
        parked.agent.receive(Desired(revision=1, bookings=[BOOKING]))
        parked.wait(waited_s)
        for _ in range(20 * 60 + 1):
            parked.agent.decoder.codes.hear("battery", barring)
            parked.wait(60)
        assert (parked.states()[-1], "SPN 8075" in parked.events()[-1].reason) == (last, True)


def test_a_dip_between_statuses_is_reported_and_a_single_torn_value_is_not(cells):
    parked = Parked(cells, transmit=False)
    for second, low_v in enumerate([3.3] * 5 + [0.6] + [3.3] * 5 + [2.6] * 4 + [3.3] * 5):
        parked.agent.step(
            START + second, 1, [(("current_a", 0), 0), (("voltage_v", 0), 634), (("cell_min_v", 0), low_v)]
        )
    assert parked.agent.reporter.status(START).extremes.cell_min_v == 2.6


@pytest.mark.parametrize(("ago_s", "packs"), [(HOUR, 2), (9 * HOUR, 1)])
def test_a_recorded_swap_makes_the_agent_forget_the_old_pack_once(cells, ago_s, packs):
    parked = Parked(cells, transmit=False)
    parked.wait(2 * HOUR)
    for revision in (1, 2):
        parked.agent.receive(Desired(revision=revision, pack_swapped_at=parked.now - ago_s))
    assert parked.agent.monitor.estimators[0].track_record.packs == packs


def test_a_dangerous_temperature_is_reported_at_once_and_not_again_with_every_tick(cells):
    agent = Parked(cells, transmit=False).agent
    for second in range(60):
        heat = [(("temperature_c", 0), 25), (("temperature_max_c", 0), 63 if second > 30 else 30)]
        agent.step(START + second, 1, [(("current_a", 0), 0), (("voltage_v", 0), 634), *heat])
    hottest_c = [one.extremes.cell_max_c for one in agent.events if isinstance(one, Status) and one.extremes]
    assert hottest_c.count(63) == 1


def test_a_wrong_series_count_and_a_bus_that_cannot_be_heard_are_told_to_the_cloud(cells):
    agent = Parked(cells, transmit=False).agent
    heard = {"current_a": 50, "voltage_v": 180 * 3.3, "cell_min_v": 3.29, "cell_max_v": 3.31}
    for second in range(90):
        agent.reporter.problems.bus_faults = {"main": "No such device"} if second > 80 else {}
        agent.step(START + second, 1, [((name, 0), value) for name, value in heard.items()])
    told = [" ".join(one.problems) for one in agent.events if isinstance(one, Description) and one.problems]
    assert ["180 cells in series" in text for text in told] == [True, True]
    assert "CAN bus main: No such device." in told[1]


def test_a_cell_that_rests_low_is_named_in_the_status(cells):
    agent = Parked(cells, transmit=False).agent
    agent.decoder.cells_v[0] = {number: 3.3 - 0.04 * (number == 17) for number in range(1, 193)}
    heard = {"current_a": 0, "voltage_v": 634, "cell_min_v": 3.26, "cell_max_v": 3.3, "bms_soc": 0.5}
    for second in range(300):
        agent.step(START + second, 1, [((name, 0), value) for name, value in heard.items()])
    assert [(one.number, one.difference_v) for one in agent.reporter.status(START).odd_cells] == [(17, -0.04)]


def test_a_stock_vehicle_has_its_power_from_its_first_status(cells):
    parked = Parked(cells, VehicleSpec(stock=True, abilities=STOCK, soc=0.4, bms_error=0.1), transmit=False)
    parked.wait(600, 30)
    assert min(status.discharge_limit_w for status in parked.events(Status)) > 300e3
