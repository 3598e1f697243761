"""A standard J1939 bus, read with no DBC of the vehicle's. `can-j1939` is the independent sender."""

import json
import struct
import uuid
from contextlib import ExitStack
from random import Random

import can
import cantools
import j1939
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellward.bus import J1939_DBC
from cellward_edge.bus.decoder import Decoder
from cellward_edge.profile import Profile, read_profile
from cellward_sim.spec import STOCK, VehicleSpec
from cellward_sim.vehicle import Vehicle
from tests.services import eventually

PACK = {"chemistry": "lfp", "series": 192, "capacity_ah": 400}
D1, CCVS1, VDHR, HSS1, DM1 = 61584, 65265, 65217, 64706, 65226


def stock(pack=None, **changes):
    return Profile.model_validate({"extends": "j1939", "pack": PACK | (pack or {})} | changes)


def frame(group, source, data, at=0.0):
    return can.Message(at, 6 << 26 | group << 8 | source, data=data.ljust(8, b"\xff"))


def battery(source, charging_a=-100.0, at=0.0):
    return frame(D1, source, struct.pack("<4H", 0xFFFF, 0xFFFF, 12000, round((charging_a + 1600) * 20)), at)


def speed(source, kmh, at=0.0):
    return frame(CCVS1, source, struct.pack("<BH", 0xFF, 256 * kmh), at)


def broadcast(source, group, data, apart_s=0.05):
    parts = [data[at : at + 7] for at in range(0, len(data), 7)]
    head = frame(0xECFF, source, struct.pack("<BHBBHB", 0x20, len(data), len(parts), 0, group, 0))
    return [head, *(frame(0xEBFF, source, bytes([n]) + part, n * apart_s) for n, part in enumerate(parts, 1))]


def dm1(*spns):
    return b"\x04\xff" + b"".join(struct.pack("<HBB", spn, 3, 1) for spn in spns)


def active(decoder, profile=None):
    return [
        (code.source, code.spn, code.fmi) for code in decoder.codes.active((profile or stock()).trouble_codes) or ()
    ]


@pytest.fixture
def peer():
    """Makes control units of the independent stack, and gives what has been heard of them."""
    channel = uuid.uuid4().hex
    with ExitStack() as stack:
        bus, heard = stack.enter_context(can.Bus(channel, "virtual")), []

        def unit(address):
            ecu = j1939.ElectronicControlUnit()
            ecu.connect(interface="virtual", channel=channel)
            stack.callback(ecu.disconnect)
            stack.callback(ecu.stop)
            name = j1939.Name(identity_number=address)
            application = j1939.ControllerApplication(name, address, bypass_address_claim=True)
            ecu.add_ca(controller_application=application)
            return application

        def frames():
            heard.extend(iter(lambda: bus.recv(0), None))
            return heard

        yield unit, frames


def test_an_independent_stacks_trouble_codes_are_read_from_single_frames_and_interleaved_broadcasts(peer):
    unit, frames = peer
    sent = {0xF3: [(5921, 2), (520_000, 31), (168, 1)], 0x03: [(110, 0), (190, 16)], 0x0B: [(789, 5)]}
    for address, codes in sent.items():
        report = j1939.Dm1(unit(address))
        report._send({"cb": lambda c=codes: ({"awl": 1}, [{"spn": spn, "fmi": fmi, "oc": 1} for spn, fmi in c])})

    def read():
        decoder = Decoder(stock())
        for one in frames():
            decoder.decode(one)
        return sorted(active(decoder)) == sorted((a, *code) for a, codes in sent.items() for code in codes)

    eventually(read)


def test_an_independent_stacks_battery_and_long_messages_are_read(peer, tmp_path):
    unit, frames = peer
    (tmp_path / "own.dbc").write_text('BO_ 2566848766 Long: 20 X\n SG_ Mass : 144|16@1+ (1,0) [0|0] "kg" X\n')
    own = {"buses": {"own": {"dbc": tmp_path / "own.dbc", "j1939": {}}}}
    decoder = Decoder(stock(**own, signals={"mass_kg": {"signal": "Long.Mass", "bus": "own"}}), recorded=True)
    pack = unit(0xF3)
    pack.send_pgn(0, 0xF0, 0x90, 3, [0xFF] * 4 + [0xE0, 0x2E, 0x30, 0x75])
    pack.send_pgn(0, 0xFF, 0x00, 6, [0] * 18 + [0x98, 0x3A])
    eventually(lambda: len(frames()) == 5)
    values = {name: value for one in frames() for (name, _), value in decoder.decode(one)}
    assert values == pytest.approx({"voltage_v": 600, "current_a": 100, "mass_kg": 15_000})


@pytest.mark.parametrize(
    "damage",
    [
        lambda sent: sent[:1] + sent[2:],
        lambda sent: [sent[0], sent[2], sent[1], sent[3]],
        lambda sent: [*sent[:2], *sent[1:]],
        lambda sent: sent[1:],
        lambda _: broadcast(0, DM1, dm1(1, 2, 3, 4), apart_s=0.8),
    ],
    ids=["lost", "swapped", "doubled", "unannounced", "late"],
)
def test_a_damaged_broadcast_makes_up_no_code_and_the_next_one_is_read(damage):
    decoder, whole = Decoder(stock()), broadcast(0, DM1, dm1(1, 2, 3, 4))
    for one in damage(whole):
        decoder.decode(one)
    assert active(decoder) == []
    for one in whole:
        decoder.decode(one)
    assert len(active(decoder)) == 4


@given(st.lists(st.tuples(st.sampled_from([0xECFF, 0xEBFF, DM1, D1, HSS1]), st.binary(max_size=8)), max_size=30))
def test_no_frames_end_the_decoder(sent):
    decoder = Decoder(stock())
    for group, data in [(0xECFF, b"\x20\x09\x00\x02\xff\x00\xeb\x00"), *sent]:
        assert all(abs(value) < 4000 for _, value in decoder.decode(can.Message(0, group << 8, data=data)))


def test_a_code_clears_when_its_unit_says_so_or_falls_silent_on_a_waking_bus():
    decoder = Decoder(stock())
    for source in (1, 2):
        decoder.decode(frame(DM1, source, dm1(100)))
    decoder.decode(frame(DM1, 1, dm1(0)))
    for awake_s, left in ((0, 1), (100, 1), (100, 1), (1, 0)):
        decoder.codes.age(awake_s)
        assert len(active(decoder)) == left


@pytest.mark.parametrize(
    ("data", "effect"),
    [(dm1(11052), "bar"), (dm1(11052 + 116 * 25), "bar"), (b"\x10" + dm1(110)[1:], "bar"), (dm1(110), None)],
    ids=["first pack's voltage", "last pack's voltage", "red stop lamp", "amber lamp"],
)
def test_a_single_packs_code_and_the_red_stop_lamp_bar_a_calibration(data, effect):
    decoder = Decoder(stock())
    decoder.decode(frame(DM1, 0xF3, data))
    assert [code.effect for code in decoder.codes.active(stock().trouble_codes)] == [effect]


def test_init_reads_six_packs_that_are_not_numbered_in_a_row(cellward, tmp_path):
    numbers, database = [1, 2, 4, 7, 13, 26], cantools.database.load_file(J1939_DBC)
    with can.Logger(tmp_path / "bus.log") as logger:
        for second in range(1, 20):
            for number in numbers:
                group = database.get_message_by_name(f"Pack{number}D1").frame_id >> 8 & 0xFFFF
                logger(frame(group, 0xF3, battery(0, -5.0 * second).data, second))
    words = "--recording", tmp_path / "bus.log", "--chemistry", "lfp", "--capacity-ah", 100, "--dir", tmp_path
    assert cellward("agent", "init", *words)[0] == 0
    profile = read_profile(tmp_path / "vehicle.toml")
    assert (profile.pack.count, list(profile.pack_numbers)) == (6, numbers)


def test_the_kernels_filters_let_broadcasts_and_codes_through():
    filters = Decoder(stock()).filters("main")

    def passes(one):
        return any(one.arbitration_id & f["can_mask"] == f["can_id"] & f["can_mask"] for f in filters)

    assert all(map(passes, [*broadcast(7, DM1, dm1(1, 2)), frame(DM1, 9, dm1(1)), battery(0x5B)]))
    assert not passes(frame(0xEB21, 7, b""))


def test_a_sender_with_nothing_to_say_is_ignored_and_two_real_batteries_are_never_mixed():
    decoder = Decoder(stock())
    assert [len(decoder.decode(one)) for one in (frame(D1, 0x5B, b""), battery(0xF3), frame(D1, 0x5B, b""))] == [
        0,
        2,
        0,
    ]
    assert decoder.senders.clash is None
    assert [decoder.decode(battery(source)) for source in (0xF4, 0xF3, 0xF4)] == [[], [], []]
    assert "count = 2 in [pack] and battery = [0xF3, 0xF4]" in decoder.senders.clash


@pytest.mark.parametrize(("changes", "sources"), [({}, (0xF3, 0xF4)), ({"j1939": {"battery": [9, 0x5B]}}, (9, 0x5B))])
def test_two_senders_are_two_packs_if_the_profile_has_two(changes, sources):
    decoder = Decoder(stock({"count": 2}, **changes))
    values = dict(found for n, source in enumerate((*sources, 0x30)) for found in decoder.decode(battery(source, -n)))
    assert (values["current_a", 0], values["current_a", 1], decoder.senders.clash) == (0, 1, None)


def test_one_sender_of_the_speed_is_chosen_and_named_and_another_takes_over_when_it_falls_silent():
    decoder = Decoder(stock())
    sent = [speed(0x0B, 11), speed(0, 10), speed(0x0B, 11, 1), speed(0, 10, 1), speed(0x0B, 11, 5)]
    assert [value for one in sent[1:2] + sent for _, value in decoder.decode(one)] == [10, 10, 10]
    assert "sent by 0x00, 0x0B, and read from 0x00" in decoder.senders.notes[0]
    assert decoder.decode(speed(0x0B, 11, 12)) == [(("speed_kmh", 0), 11)]


def test_two_odometers_never_pass_for_a_journey():
    decoder = Decoder(stock())
    sent = [(source, at) for at in range(5) for source in (0xEE, 0x17)] + [(0xEE, 100), (0x01, 101), (0x17, 102)]
    read = [decoder.decode(frame(VDHR, source, struct.pack("<I", 200 * source), at)) for source, at in sent]
    assert {value for found in read for _, value in found} == {0x17}


def test_only_a_connected_plug_counts_as_plugged():
    decode = Decoder(stock()).decode
    read = [decode(frame(HSS1, 0, bytes(6) + bytes([state]))) for state in range(16)]
    assert [state for state, found in enumerate(read) if found == [(("plugged", 0), 1)]] == list(range(1, 11))
    assert read[14:] == [[], []]


def record(path, packs=1, change=lambda one: one):
    vehicle, random = Vehicle(VehicleSpec(stock=True, abilities=STOCK, packs=packs)), Random(0)
    vehicle.world.key_on, vehicle.defects.trouble_codes = True, [(168, 1), (5921, 2)]
    with can.Logger(path) as logger:
        for _ in range(300):
            vehicle.world.drive_w = random.uniform(-30e3, 150e3)
            for one in vehicle.step(0.2):
                logger(change(one))
    return path


def inverted(one):
    if one.arbitration_id & 0xFFFFFF == D1 << 8 | 0xF3:
        one.data[6:] = struct.pack("<H", 64_000 - struct.unpack("<H", one.data[6:])[0])
    return one


def own_groups(one):
    group, pack = one.arbitration_id >> 8 & 0xFFFF, (one.arbitration_id & 0xFF) - 0xF3
    if D1 <= group <= D1 + 2 and pack >= 0:
        one.arbitration_id += (61841 + 15 * pack - D1) << 8
    return one


@pytest.mark.parametrize(
    ("packs", "change"), [(1, lambda one: one), (2, lambda one: one), (1, inverted), (2, own_groups)]
)
def test_init_recognises_the_bus_with_no_dbc(cellward, tmp_path, packs, change):
    recording = record(tmp_path / "bus.log", packs, change)
    words = "--chemistry", "lfp", "--capacity-ah", 400, "--dir", tmp_path
    assert cellward("agent", "init", "--recording", recording, *words)[0] == 0
    profile = read_profile(tmp_path / "vehicle.toml")
    assert (profile.pack.count, profile.pack.series, profile.source_of("speed_kmh", 0)) == (packs, 192, 0)
    shown = json.loads(cellward("inspect", recording, "--vehicle", tmp_path / "vehicle.toml", "--json")[1])
    assert shown["net_discharge_ah"] == pytest.approx(60e3 / 630 / 60, rel=0.15)
    assert shown["trouble_codes"] == [{"source": 0xF3, "spn": 168, "fmi": 1}, {"source": 0xF3, "spn": 5921, "fmi": 2}]


def test_a_recording_of_two_batteries_is_refused_for_a_profile_of_one(cellward, tmp_path):
    (tmp_path / "one.toml").write_text('extends = "j1939"\n[pack]\nchemistry = "lfp"\nseries = 192\ncapacity_ah = 400')
    words = record(tmp_path / "bus.log", packs=2), "--vehicle", tmp_path / "one.toml"
    for command in (("inspect",), ("replay", "--out", tmp_path / "out.csv")):
        code, _, errors = cellward(*command, *words)
        assert (code, "0xF3, 0xF4" in errors) == (2, True)
    assert not (tmp_path / "out.csv").exists()


def test_init_asks_for_a_dbc_if_the_bus_is_not_standard(cellward, tmp_path):
    (tmp_path / "bus.log").write_text("(0.0) can0 123#00\n(0.1) can0 18FEF100#FF0010FFFFFFFFFF\n")
    words = "--recording", tmp_path / "bus.log", "--chemistry", "lfp", "--capacity-ah", 400, "--dir", tmp_path
    code, _, errors = cellward("agent", "init", *words)
    assert (code, "--dbc" in errors) == (2, True)


@pytest.mark.parametrize(
    ("shares", "read"),
    [
        ({0x5B: 2, 0xF3: 1, 0xF4: 1}, [0x5B]),
        ({0x5B: 1, 0x5C: 1}, [0x5B, 0x5C]),
        (dict.fromkeys(range(0xF3, 0xF9), 1), list(range(0xF3, 0xF9))),
        (dict.fromkeys(range(0x20, 0x20 + 27), 1), None),
    ],
)
def test_init_takes_a_sender_for_the_whole_battery_only_if_it_carries_the_sum(cellward, tmp_path, shares, read):
    with can.Logger(tmp_path / "bus.log") as logger:
        for second in range(1, 20):
            for source, share in shares.items():
                logger(battery(source, -5.0 * second * share, second))
    words = "--recording", tmp_path / "bus.log", "--chemistry", "lfp", "--capacity-ah", 400, "--dir", tmp_path
    assert cellward("agent", "init", *words)[0] == (0 if read else 2)
    assert read is None or read_profile(tmp_path / "vehicle.toml").j1939.battery == read
