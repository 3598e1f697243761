"""Vehicles that are not ours: J1939, CAN FD, several buses, and what loggers make of them."""

import gzip
import json
import math
import socket
import struct
import time
from contextlib import closing
from threading import Event

import can
import pytest

from cellward import CellwardError
from cellward_edge.bus.decoder import Decoder
from cellward_edge.bus.encoder import Encoder
from cellward_edge.bus.recordings import Recording
from cellward_edge.gateway.backends import open_bus
from cellward_edge.gateway.config import AgentConfig, BusSettings
from cellward_edge.gateway.ports import Ports
from cellward_edge.profile import read_profile

TRUCK = """BO_ 2364576254 HVESSD1: 8 X
 SG_ HVESSVoltageLevel : 0|16@1+ (0.05,0) [0|3212] "V" X
 SG_ HVESSCurrent : 16|16@1+ (0.05,-1600) [-1600|1612] "A" X
 SG_ HVESSChargeCurrentLimit : 32|16@1+ (0.05,0) [0|3212] "A" X
 SG_ HVESSStateOfCharge : 48|8@1+ (0.4,0) [0|100] "%" X
BO_ 418381566 Order: 8 X
 SG_ Awake : 0|2@1+ (1,0) [0|3] "" X
 SG_ Share : 15|8@0+ (1,0) [0|100] "" X
BO_ 512 Cells: 64 X
 SG_ Number : 0|8@1+ (1,0) [0|255] "" X
 SG_ Millivolts : 400|16@1+ (1,0) [0|5000] "mV" X
BO_ 513 Limits: 12 X
 SG_ Page M : 0|8@1+ (1,0) [0|1] "" X
 SG_ Out m0 : 8|16@1+ (1,0) [0|999] "kW" X
 SG_ In m1 : 8|16@1+ (1,0) [0|999] "kW" X
BO_ 514 Broken: 8 X
 SG_ nonsense
"""
PROFILE = """dbc = "truck.dbc"
[j1939]
own_address = 0x80
[buses.body]
dbc = "truck.dbc"
[pack]
chemistry = "lfp"
series = 2
capacity_ah = 100
count = 2
[signals]
current_a = { signal = "HVESSD1.HVESSCurrent", source = [0xF3, 0xF4] }
voltage_v = { signal = "HVESSD1.HVESSVoltageLevel", source = [0xF3, 0xF4] }
cell_v = { signal = "Cells.Millivolts", index = "Number", scale = 0.001, bus = "body" }
[commands]
stay_awake = { signal = "Order.Awake" }
circuit_share = { signal = "Order.Share", scale = 0.01 }
discharge_10s_w = { signal = "Limits.Out", scale = 1000, bus = "body" }
charge_10s_w = { signal = "Limits.In", scale = 1000, bus = "body" }
"""


@pytest.fixture
def truck(tmp_path):
    (tmp_path / "truck.dbc").write_text(TRUCK)
    (tmp_path / "truck.toml").write_text(PROFILE)
    return read_profile(tmp_path / "truck.toml")


def battery(frame_id, volts=640.0, amps=50.0, soc=0.5, **more):
    data = struct.pack("<HHHBB", round(volts / 0.05), round((amps + 1600) / 0.05), 4000, round(soc * 250), 255)
    return can.Message(arbitration_id=frame_id, data=data, **{"channel": "main"} | more)


def cell(number, millivolts, channel="body"):
    data = bytes([number]) + bytes(49) + struct.pack("<H", millivolts) + bytes(12)
    return can.Message(arbitration_id=512, is_extended_id=False, is_fd=True, data=data, channel=channel)


def test_j1939_is_matched_by_group_and_source_whatever_the_priority(truck):
    decode = Decoder(truck).decode
    assert dict(decode(battery(0x18F091F4))) == pytest.approx({("current_a", 1): 50, ("voltage_v", 1): 640})
    assert [decode(battery(other)) for other in (0x0CF091F5, 0x0CF092F3)] == [[], []]
    assert dict(decode(battery(0x0CF091F3, volts=0xFE00 * 0.05))) == pytest.approx({("current_a", 0): 50})


def test_cells_that_take_turns_in_an_fd_frame_are_read_from_their_own_bus(truck):
    decode = Decoder(truck).decode
    assert [decode(frame) for frame in (cell(1, 3300), cell(2, 9, "main"), cell(1, 3310))] == [[], [], []]
    assert dict(decode(cell(2, 3200)))["cell_min_v", 0] == pytest.approx(3.2)


def test_commands_follow_the_profile_onto_j1939_and_into_multiplexed_fd_frames(truck):
    values = {"stay_awake": 1, "circuit_share": 0.5, "discharge_10s_w": 300e3, "charge_10s_w": 5e3}
    order, out, into = Encoder(truck).encode({(name, 0): value for name, value in values.items()})
    assert (order.arbitration_id, order.data.hex(), order.channel) == (0x18EFFE80, "fd32ffffffffffff", "main")
    assert [(frame.data[:3].hex(), frame.is_fd, frame.channel) for frame in (out, into)] == [
        ("002c01", True, "body"),
        ("010500", True, "body"),
    ]


def exchange(truck, tmp_path, buses, sent):
    config = AgentConfig(vehicle="t", profile=tmp_path, state_dir=tmp_path, bus=buses[0], buses={"body": buses[1]})
    with closing(Ports.open(config, truck)) as ports, open_bus(buses[0]) as main, open_bus(buses[1]) as body:
        for bus, frame in zip((main, body), sent, strict=True):
            frame.channel = None
            bus.send(frame)
        until = time.monotonic() + 0.1
        heard = ports.gather(lambda: until - time.monotonic(), Event())
        ports.send(Encoder(truck).encode({("charge_10s_w", 0): 5e3}))
        answer = next(frame for frame in iter(lambda: body.recv(1), None) if frame.arbitration_id == 513)
    assert ([(frame.channel, frame.arbitration_id) for frame in heard], answer.is_fd) == (
        [("main", 0x0CF091F3), ("body", 512)],
        True,
    )


def test_several_buses_are_read_and_each_frame_goes_to_its_own(truck, tmp_path):
    buses = [BusSettings(interface="virtual", channel=f"{tmp_path}{name}") for name in "ab"]
    exchange(truck, tmp_path, buses, [battery(0x0CF091F3), cell(1, 3300)])
    with pytest.raises(CellwardError, match=r"\[buses.body\] must be in both"):
        Ports.open(AgentConfig(vehicle="t", profile=tmp_path, state_dir=tmp_path), truck)


@pytest.mark.skipif("vcan0" not in dict(socket.if_nameindex()).values(), reason="there is no vcan0")
def test_socketcan_with_the_kernels_filters(truck, tmp_path):
    exchange(truck, tmp_path, [BusSettings(channel="vcan0")] * 2, [battery(0x0CF091F3), cell(1, 3300)])


def drive():
    for tenth in range(300):
        amps = 100 + 100 * math.sin(tenth / 20)
        yield battery(0x0CF091F3, 640 - 0.08 * amps, -amps, timestamp=1.7e9 + tenth / 10, channel=0)


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("ending", ["asc", "blf", "csv", "trc", "log"])
def test_what_python_can_writes_is_read_under_any_name_and_past_damage(tmp_path, ending, packed):
    with can.Logger(tmp_path / f"drive.{ending}") as logger:
        for frame in drive():
            logger(frame)
    content = (tmp_path / f"drive.{ending}").read_bytes()
    if ending != "blf":
        lines = content.splitlines()
        lines[100] = lines[100][:-14] + b"zz zz"
        content = b"\n".join([*lines[:-3], lines[-3][:11]])
    (tmp_path / "renamed").write_bytes(gzip.compress(content) if packed else content)
    recording = Recording(tmp_path / "renamed")
    timed = list(recording.timed())
    assert (len(timed) >= 295, timed[-1][0]) == (True, pytest.approx(29.7, abs=0.25))
    assert ending == "blf" or recording.skipped_lines >= 1


def test_a_gzipped_recording_that_lost_its_power_gives_what_it_has(tmp_path):
    lines = [f" ({1 + n / 10:.6f})  can0  100   [2]  {n % 256:02X} 22   '..'" for n in range(9000)]
    (tmp_path / "cut").write_bytes(gzip.compress("\n".join(lines).encode())[:-3000])
    recording = Recording(tmp_path / "cut")
    assert (len(list(recording.seconds())) > 500, recording.skipped_lines >= 1) == (True, True)


@pytest.fixture
def drafted(cellward, truck, tmp_path):
    with can.Logger(tmp_path / "drive.log") as logger:
        for frame in drive():
            logger(frame)
    inputs = ("--dbc", tmp_path / "truck.dbc", "--recording", tmp_path / "drive.log", "--dir", tmp_path / "new")
    _, out, warning = cellward("agent", "init", *inputs, "--chemistry", "lfp", "--capacity-ah", 400)
    assert ("is a guess" in out, "a part is broken (line 17)" in warning) == (True, True)
    assert "exists" in cellward("agent", "init", *inputs, "--chemistry", "lfp", "--capacity-ah", 1)[2]
    config, profile = tmp_path / "new/agent.toml", tmp_path / "new/vehicle.toml"
    guess = read_profile(profile).pack.series
    assert guess == pytest.approx(192, abs=2)
    profile.write_text(profile.read_text().replace(f"series = {guess}", "series = 192"))
    config.write_text(config.read_text().partition("[broker]")[0])
    return profile


def test_init_finds_the_signals_the_source_and_the_sign(drafted):
    profile = read_profile(drafted)
    assert {name: mapping.signal for name, mapping in profile.signals.items()} == {
        "current_a": "HVESSD1.HVESSCurrent",
        "voltage_v": "HVESSD1.HVESSVoltageLevel",
        "bms_soc": "HVESSD1.HVESSStateOfCharge",
    }
    assert (profile.j1939.source, profile.signals["current_a"].positive) == (0xF3, "charge")


@pytest.mark.parametrize(
    ("old", "new", "cure"),
    [
        ("", "", None),
        ('"charge"', '"discharge"', "Change `positive`"),
        ("series = 192", "series = 96", "`series` in [pack]"),
        ("scale = 0.01", "scale = 1", "Check `scale`"),
        ("0xF3", "0xF0", "source address"),
    ],
)
def test_check_says_what_to_mend(cellward, drafted, old, new, cure):
    drafted.write_text(drafted.read_text().replace(old, new))
    code, out, _ = cellward("agent", "check", "--config", drafted.with_name("agent.toml"), "--json")
    faults = [finding["text"] for finding in json.loads(out)["findings"] if finding["verdict"] == "fault"]
    assert (code, cure in faults[0]) == (1, True) if cure else (code, faults) == (0, [])


def test_check_names_a_silent_bus_and_a_broker_that_is_not_there(cellward, drafted):
    config = drafted.with_name("agent.toml")
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        more = f'[bus]\ninterface = "virtual"\n[broker]\nport = {unused.getsockname()[1]}'
        config.write_text(config.read_text().partition("[bus]")[0] + more)
        out = cellward("agent", "check", "--config", config, "--seconds", 1)[1]
    assert ("FAULT bus main: no frame" in out, "FAULT broker: " in out, "ok    disk" in out) == (True, True, True)


MODULES = """BO_ 16 Pack: 4 X
 SG_ PackVoltage : 0|16@1+ (0.1,0) [0|0] "V" X
 SG_ PackCurrent : 16|16@1- (0.1,0) [0|0] "A" X
BO_ 17 Heat: 3 X
 SG_ Page M : 0|8@1+ (1,0) [0|0] "" X
 SG_ Front m0 : 8|8@1- (1,0) [0|0] "C" X
 SG_ Rear m1 : 8|8@1- (1,0) [0|0] "C" X
 SG_ Misplaced m2 : 20|32@1+ (1,0) [0|0] "" X
 SG_ Key : 16|1@1+ (1,0) [0|0] "" X
""" + "".join(
    f'BO_ {32 + module} Module{module}: 8 X\n SG_ Bank M : 0|8@1+ (1,0) [0|0] "" X\n'
    + "".join(
        f' SG_ U_{bank}{place}_mV m{bank} : {8 + 16 * at}|16@1+ (1,0) [0|0] "mV" X\n'
        for bank in range(3)
        for at, place in enumerate("ABC")
    )
    for module in range(2)
)


def frame(frame_id, layout, *values, **more):
    return can.Message(arbitration_id=frame_id, is_extended_id=False, data=struct.pack(layout, *values), **more)


def modules(**more):
    return [frame(32 + m, "<BHHHx", b, 3300 + m, 3290, 3300 + 10 * b, **more) for m in range(2) for b in range(3)]


def decoder(tmp_path, signals, series=18):
    (tmp_path / "van.dbc").write_text(MODULES)
    (tmp_path / "van.toml").write_text(
        f'dbc = "van.dbc"\npack = {{ chemistry = "LFP", series = {series}, capacity_ah = 100 }}\n[signals]\n'
        f'current_a.signal = "Pack.PackCurrent"\nvoltage_v.signal = "Pack.PackVoltage"\n{signals}'
    )
    return Decoder(read_profile(tmp_path / "van.toml"))


def test_a_page_that_the_profile_does_not_need_is_no_bad_frame_and_its_other_signals_count(tmp_path):
    van = decoder(tmp_path, 'temperature_c.signal = "Heat.Front"\nkey_on.signal = "Heat.Key"')
    assert (van.decode(frame(17, "<BbB", 1, 30, 1)), van.rejected) == ([(("key_on", 0), 1)], 0)
    assert (van.decode(frame(17, "<BbB", 9, 30, 1)), van.rejected) == ([], 1)


def test_a_star_gathers_cells_and_sensors_whatever_they_are_called(tmp_path):
    heat = 'temperature_c.signal = "Heat.*r*"\ntemperature_max_c.signal = "Heat.*r*"\n'
    van = decoder(tmp_path, heat + 'cell_v = { signal = "Module*.U_*", scale = 0.001 }')
    *early, last = map(van.decode, modules())
    assert (early, dict(last)) == ([[]] * 5, pytest.approx({("cell_min_v", 0): 3.29, ("cell_max_v", 0): 3.32}))
    assert (sorted(van.cells_v[0]), min(van.cells_v[0].values())) == (list(range(1, 19)), pytest.approx(3.29))
    assert van.decode(frame(17, "<BbB", 0, -3, 0)) == []
    assert dict(van.decode(frame(17, "<BbB", 1, 8, 0))) == {("temperature_c", 0): -3, ("temperature_max_c", 0): 8}


@pytest.mark.parametrize(
    ("signals", "said"),
    [
        ('cell_v.signal = "Module0.U_*"', "matches 9 signals, but the pack has 18 cells"),
        ('cell_v.signal = "Module*.V_*"', "no signal matches"),
        ('key_on.signal = "Heat.*"', "key_on is one signal"),
    ],
)
def test_a_star_that_cannot_serve_is_named(tmp_path, signals, said):
    with pytest.raises(CellwardError, match=said):
        decoder(tmp_path, signals)


def test_init_counts_the_cells_that_add_up_to_the_pack(cellward, tmp_path):
    (tmp_path / "van.dbc").write_text(MODULES)
    with can.Logger(tmp_path / "van.log") as logger:
        for second in range(1, 9):
            for sent in (frame(16, "<Hh", 594, 50 * second, timestamp=second), *modules(timestamp=second)):
                logger(sent)
    inputs = ("--dbc", tmp_path / "van.dbc", "--recording", tmp_path / "van.log", "--dir", tmp_path)
    assert "is a guess" not in cellward("agent", "init", *inputs, "--chemistry", "lfp", "--capacity-ah", 100)[1]
    profile = read_profile(tmp_path / "vehicle.toml")
    cells = profile.signals["cell_v"]
    assert (profile.pack.series, cells.signal, cells.scale) == (18, "Module*.U_*_mV", 0.001)
