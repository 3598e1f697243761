"""What is sent when we have nothing to say, J1939's codes and addresses, and each signal's own period."""

import can
import pytest

from cellward import CellwardError
from cellward_depot.profiles import profile_settings
from cellward_edge.bus.decoder import Decoder
from cellward_edge.bus.encoder import Encoder
from cellward_edge.bus.readings import Readings
from cellward_edge.gateway.config import AgentConfig
from cellward_edge.profile import Profile
from cellward_edge.setup.checkup import check_profile
from cellward_sim.spec import VehicleSpec

DBC = """BO_ 16 Pack: 8 X
 SG_ Volts : 0|16@1+ (0.1,0) [0|0] "V" X
 SG_ Amps : 16|16@1- (0.1,0) [0|0] "A" X
BO_ 17 Heat: 2 X
 SG_ Page M : 0|8@1+ (1,0) [0|0] "" X
 SG_ Front m0 : 8|8@1- (1,0) [0|0] "C" X
 SG_ Rear m1 : 8|8@1- (1,0) [0|0] "C" X
BO_ 32 Limits: 4 X
 SG_ Short : 0|16@1+ (1,0) [0|0] "kW" X
 SG_ Long : 16|16@1+ (1,0) [0|0] "kW" X
BO_ 33 Coded: 4 X
 SG_ Short : 0|16@1+ (1,0) [0|0] "kW" X
 SG_ Long : 16|16@1+ (1,0) [0|0] "kW" X
BO_ 34 Order: 3 X
 SG_ Awake : 0|1@1+ (1,0) [0|0] "" X
 SG_ Hold : 1|1@1+ (1,0) [0|0] "" X
 SG_ Move : 8|8@1+ (1,-128) [0|0] "%" X
 SG_ Misplaced : 20|32@1+ (1,0) [0|0] "" X
BO_ 2565810174 Cab: 8 X
 SG_ Request : 0|2@1+ (1,0) [0|0] "" X
 SG_ Key : 2|2@1+ (1,0) [0|0] "" X
BO_ 2566848766 Guarded: 8 X
 SG_ Packs : 0|2@1+ (1,0) [0|0] "" X
 SG_ Flag : 2|1@1+ (1,0) [0|0] "" X
 SG_ Limit : 8|16@1+ (1,0) [0|0] "kW" X
 SG_ Counter : 52|4@1+ (1,0) [0|0] "" X
 SG_ Checksum : 56|8@1+ (1,0) [0|0] "" X
BA_ "GenMsgCycleTime" BO_ 16 100;
BA_ "GenMsgCycleTime" BO_ 17 2500;
VAL_ 33 Long 0 "none" 65534 "Signal_Not_Available" ;
"""


@pytest.fixture
def profile(tmp_path):
    (tmp_path / "van.dbc").write_text(DBC)

    def made(signals=None, commands=None, **more):
        def tables(given):
            return {name: {"signal": one} if isinstance(one, str) else one for name, one in given.items()}

        signals = tables({"current_a": "Pack.Amps", "voltage_v": "Pack.Volts"} | (signals or {}))
        pack = {"chemistry": "lfp", "series": 100, "capacity_ah": 100}
        return Profile(dbc=tmp_path / "van.dbc", pack=pack, signals=signals, commands=tables(commands or {}), **more)

    return made


def sent(encoder, **values):
    return [frame.data.hex() for frame in encoder.encode({(name, 0): value for name, value in values.items()})]


@pytest.mark.parametrize("long", [{}, {"discharge_30s_w": "Limits.Long"}], ids=["unmapped", "not given"])
def test_advice_that_cannot_be_marked_as_missing_withholds_its_frame_and_warns_once(profile, caplog, long):
    encoder = Encoder(profile(commands={"discharge_2s_w": "Limits.Short"} | long))
    assert [sent(encoder, discharge_2s_w=5, discharge_30s_w=float("nan")) for _ in range(2)] == [[], []]
    assert [record.message[:54] for record in caplog.records] == [
        "Limits is not sent, because there is no value for Long"
    ]
    assert len(encoder.never_sent()) == (0 if long else 1)


@pytest.mark.parametrize(
    ("commands", "data"),
    [
        ({"discharge_2s_w": "Coded.Short"}, "0500feff"),
        ({"discharge_2s_w": "Limits.Short", "charge_2s_w": {"signal": "Limits.Long", "invalid": [65535]}}, "0500ffff"),
    ],
)
def test_missing_advice_goes_as_the_code_that_the_dbc_or_the_profile_has_for_it(profile, commands, data):
    assert sent(Encoder(profile(commands=commands)), discharge_2s_w=5) == [data]


def test_a_command_that_was_not_given_is_off_and_not_raw_zero(profile):
    assert sent(
        Encoder(profile(commands={"stay_awake": "Order.Awake", "hold_charger": "Order.Hold"})), stay_awake=1
    ) == ["018000"]


def test_on_j1939_the_counter_takes_every_value_and_missing_advice_is_all_ones(profile):
    commands = {"packs": "Guarded.Packs", "charge_2s_w": "Guarded.Limit"}
    encoder = Encoder(profile(commands=commands, j1939={}, protected=True))
    frames = [sent(encoder, packs=2)[0] for _ in range(32)]
    assert [int(frame[12], 16) for frame in frames] == [*range(1, 16), 0] * 2
    assert {frame[:6] for frame in frames} == {"faffff"}


def test_a_choice_that_its_signal_cannot_hold_is_refused(profile):
    with pytest.raises(CellwardError, match="cannot hold 2"):
        Encoder(profile(commands={"packs": "Guarded.Flag"}))


def cab(destination, request=0, key=0):
    return can.Message(arbitration_id=0x18EF0017 | destination << 8, data=[request | key << 2] + [255] * 7)


def test_a_drivers_cancel_is_no_error_value_but_a_keys_is(profile):
    decode = Decoder(profile({"driver_request": "Cab.Request", "key_on": "Cab.Key"}, j1939={})).decode
    assert (decode(cab(0x27, 2, 2)), decode(cab(0x27, 3, 3))) == ([(("driver_request", 0), 2)], [])


def test_a_frame_that_is_addressed_to_another_node_is_not_read(profile):
    decode = Decoder(profile({"key_on": "Cab.Key"}, j1939={"own_address": 0x80})).decode
    assert [bool(decode(cab(destination))) for destination in (0x27, 0x80, 0xFF, 0x56)] == [True, True, True, False]


def test_a_signal_is_stale_by_its_own_period_from_the_dbc_or_the_profile(profile):
    signals = {"temperature_c": "Heat.Front", "key_on": {"signal": "Cab.Key", "period_s": 100}}
    readings = Readings(1, Decoder(profile(signals)).periods_s)
    assert [readings.stale_after_s(name) for name in ("current_a", "temperature_c", "key_on")] == [2.5, 12.5, 30]
    readings.take(1, [(("current_a", 0), 1.0), (("temperature_c", 0), 20.0)])
    readings.take(12, [])
    assert (readings.is_fresh("current_a"), readings.mean("temperature_c")) == (False, 20)


@pytest.mark.parametrize(
    ("periods_s", "said"),
    [
        ({"Temperatures": 5.0}, "may transmit and calibrate"),
        (
            {"Cells": 5.0},
            "too slow to discharge or to move energy: cell_min_v comes every 5 s, and is needed every 2 s",
        ),
        ({"Temperatures": 20.0}, "too slow for any method: temperature_c comes every 20 s"),
    ],
)
def test_check_says_for_which_methods_a_vehicle_is_too_slow(cells, tmp_path, periods_s, said):
    vehicle = Profile.model_validate(profile_settings(VehicleSpec(periods_s=periods_s), cells / "lfp.json"))
    [finding] = check_profile(AgentConfig(vehicle="bus", profile=tmp_path, state_dir=tmp_path, transmit=True), vehicle)
    assert said in finding.text
