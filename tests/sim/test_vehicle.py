from dataclasses import replace

import pytest

from cellward_edge.bus.encoder import Encoder
from cellward_edge.profile import Profile
from cellward_sim.cell import Cell
from cellward_sim.chemistry import LFP, NMC
from cellward_sim.spec import VehicleSpec
from cellward_sim.variation import reshaped, without_lithium
from cellward_sim.vehicle import Vehicle

BURN = {"stay_awake": 1, "hold_charger": 1, "circuit_main": 1, "circuit_backup": 1, "circuit_share": 1}


@pytest.fixture
def say():
    encoder = Encoder(Profile(extends="cellward", pack={"chemistry": "lfp", "series": 192, "capacity_ah": 400}))
    return lambda **values: encoder.encode({(name, 0): value for name, value in values.items()})


def plugged(**changes):
    vehicle = Vehicle(VehicleSpec(**changes))
    vehicle.world.plugged = True
    return vehicle


def test_resistance_falls_with_current_in_the_cold():
    cell = Cell(LFP, 100, 0.5, 100)
    gentle, hard = ((cell.voltage_after_v(0, 1, -10) - cell.voltage_after_v(amps, 1, -10)) / amps for amps in (10, 200))
    assert hard < 0.7 * gentle


def test_the_rested_voltage_remembers_the_direction_and_takes_hours():
    down, up = Cell(LFP, 100, 0.7, 100), Cell(LFP, 100, 0.3, 100)
    down.step(50, 1440, 25)
    up.step(-50, 1440, 25)
    assert down.voltage_after_v(0, 1e5, 25) - down.voltage_after_v(0, 1200, 25) > 0.003
    assert up.step(0, 1e5, 25) - down.step(0, 1e5, 25) == pytest.approx(0.028, abs=0.001)


def test_the_bms_drifts_and_adopts_only_a_calibrated_soc(say):
    vehicle = Vehicle(VehicleSpec(current_offset_c=0.002, ambient_c=25))
    vehicle.world.key_on = True
    for _ in range(10):
        vehicle.step(3600, say(soc_low=0.2, soc_high=0.4, capacity_ah=400, soc=0.3))
    assert vehicle.shown_soc - vehicle.soc == pytest.approx(-0.02, abs=0.002)
    vehicle.step(1, say(soc_low=0.2, soc_high=0.4, capacity_ah=400, soc=0.3, adopt_soc=1))
    assert vehicle.shown_soc == pytest.approx(0.3, abs=1e-4)


@pytest.mark.parametrize("trouble", ["silence", "repeats", "corruption"])
def test_without_fresh_valid_commands_every_load_stops_and_the_charger_is_free(say, trouble):
    vehicle, frames = plugged(), say(**BURN)
    vehicle.step(1, frames)
    assert (vehicle.circuit.power_w, vehicle.charging_w) == (40_000, 0)
    for _ in range(2):
        if trouble == "corruption":
            frames = say(**BURN)
            frames[0].data[2] ^= 1
        vehicle.step(1, [] if trouble == "silence" else frames)
    assert (vehicle.circuit.power_w, vehicle.charging_w) == (0, 100_000)


def test_the_bms_opens_the_second_switch_by_itself(say):
    vehicle = Vehicle(VehicleSpec(soc=0.01))
    for _ in range(100):
        vehicle.step(5, say(**BURN))
    assert vehicle.circuit.main_closed
    assert not vehicle.circuit.backup_closed


def test_a_parked_vehicle_sleeps_unless_it_is_kept_awake(say):
    left, kept = Vehicle(VehicleSpec()), Vehicle(VehicleSpec())
    frames = [(left.step(60), kept.step(60, say(stay_awake=1))) for _ in range(5)]
    assert [bool(said) for said in frames[-1]] == [False, True]


def test_open_contactors_drain_the_supply_and_a_held_session_times_out(say):
    vehicle = plugged()
    for _ in range(12):
        vehicle.step(600, say(stay_awake=1, open_contactors=1, hold_charger=1))
    assert vehicle.supply.voltage_v < 12.1
    vehicle.step(60)
    assert vehicle.charging_w == 0


def test_the_vehicle_obeys_advised_limits(say):
    vehicle = plugged()
    vehicle.step(1, say(charge_2s_w=50_000, charge_10s_w=40_000, charge_30s_w=30_000))
    assert vehicle.charging_w == 30_000


def test_cells_differ_and_use_warms_the_pack():
    vehicle = Vehicle(replace(VehicleSpec(), soc=0.9))
    vehicle.world.key_on, vehicle.world.drive_w = True, 250e3
    for _ in range(30):
        vehicle.step(60)
    assert vehicle.packs[0].temperature_c > 18
    assert max(vehicle.packs[0].cell_v) - min(vehicle.packs[0].cell_v) > 0.005


@pytest.mark.parametrize("chemistry", [LFP, NMC])
def test_a_varied_curve_keeps_its_ends_and_differs_between_them(chemistry):
    for varied in (reshaped(chemistry, 0.0, 0.03), reshaped(chemistry, -0.12, 0.0), without_lithium(chemistry, 0.3)):
        assert [varied.ocv_v(end) for end in (0, 1)] == pytest.approx(
            [chemistry.ocv_v(end) for end in (0, 1)], abs=0.002
        )
        assert max(abs(varied.ocv_v(z / 10) - chemistry.ocv_v(z / 10)) for z in range(2, 9)) > 0.02


def test_lost_lithium_leaves_lfps_lower_curve_where_it_was_in_ah():
    assert without_lithium(LFP, 0.25).ocv_v(0.4) == pytest.approx(LFP.ocv_v(0.3), abs=0.002)
