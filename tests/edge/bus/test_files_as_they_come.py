"""CAN databases and recordings as other tools write them."""

import json
import struct

import can
import cantools
import pytest

from cellward import CellwardError
from cellward_edge.bus.dbc import read_dbc
from cellward_edge.bus.readings import Readings
from cellward_edge.bus.recording_clock import clock_fault
from cellward_edge.bus.recordings import Recording

HEAD = 'VERSION ""\nBS_:\nBU_: B\nBO_ 291 Pack: 8 B\n'
AMPS, VOLTS = '0|16@1- (0.5,0) [0|0] "A" B', '16|16@1+ (0.1,0) [0|0] "V" B'
PLAIN = f"{HEAD} SG_ Current : {AMPS}\n SG_ Voltage : {VOLTS}\n"
LONG = "HighVoltageBatteryCurrentAtTheMainShunt"
SAVVY = "Time Stamp,ID,Extended,Bus,DLC,D1\n"


def stamped(head, line, stamps):
    return head + "".join(f"{line.format(stamp)}\n" for stamp in stamps)


@pytest.mark.parametrize(
    "content",
    [
        stamped("base hex timestamps relative\n", "{:.4f} 1 123 Rx d 1 07", [0, 2, 2, 2]),
        stamped("date Mon Jun 1 08:00:00 2026\nbase hex\n", " {:.4f} 1 123 Rx d 1 07", [-3, -1, 1, 3]),
        stamped("", " (2026-06-01 08:00:0{}.250000)  can1  RX - -  123   [1]  07", [0, 2, 4, 6]),
        stamped(SAVVY, "{}000000,123,0,0,1,7", [1, 3, 5, 7]),
    ],
)
def test_a_recordings_variants_give_the_same_frames(tmp_path, content):
    (tmp_path / "can").write_text(content)
    found = [(at_s, frame.arbitration_id, bytes(frame.data)) for at_s, frame in Recording(tmp_path / "can").timed()]
    assert found == [(at_s, 0x123, b"\x07") for at_s in (0, 2, 4, 6)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("  can0  123   [1]  07\n" * 3, "no time stamps"),
        (stamped(SAVVY, "{},123,0,0,1,7", [5] * 30), "do not advance"),
        (stamped(SAVVY, "{},123,0,0,1,7", range(0, 3000, 100)), "unit is wrong"),
        (stamped("", "({:.6f}) can0 123#07", [0.01, 0.09, 0.002] * 9), "gaps between frames"),
        (stamped("", "({}.0) can0 123#07", range(90, 80, -1)), "backwards"),
    ],
    ids=range(5),
)
def test_a_clock_that_cannot_be_true_is_refused(tmp_path, content, message):
    (tmp_path / "can").write_text(content)
    with pytest.raises(CellwardError, match=message):
        list(Recording(tmp_path / "can").timed())


@pytest.fixture
def vehicle(tmp_path):
    def write(dbc, amps=(40,) * 21, volts=380, current="Current", name="pack.dbc"):
        (tmp_path / name).write_text(dbc)
        data = (struct.pack("<hH3xB", round(2 * one), 10 * volts, n % 2).hex() for n, one in enumerate(amps))
        (tmp_path / "drive.log").write_text("".join(f"({n / 2}) can0 123#{one}\n" for n, one in enumerate(data)))
        (tmp_path / "v.toml").write_text(
            f'dbc = "{name}"\n[pack]\nchemistry = "nmc"\nseries = 100\ncapacity_ah = 300\n[signals]\n'
            f'current_a = {{ signal = "Pack.{current}" }}\nvoltage_v = {{ signal = "Pack.Voltage" }}\n'
        )
        return tmp_path / "drive.log"

    return write


def as_kcd():
    return cantools.database.load_string(PLAIN).as_kcd_string()


LONG_NAMED = PLAIN.replace("Current", LONG[:32]) + f'BA_ "SystemSignalLongSymbol" SG_ 291 {LONG[:32]} "{LONG}";\n'
PAGES = "".join(f" SG_ Current m{page} : {AMPS}\n" for page in (0, 1))


@pytest.mark.parametrize(
    ("dbc", "options"),
    [
        (as_kcd(), {"name": "pack.kcd"}),
        (LONG_NAMED, {"current": LONG}),
        (LONG_NAMED, {"current": LONG[:32]}),
        (PLAIN.replace("Current", "1st_Current"), {"current": "1st_Current"}),
        (f'{HEAD} SG_ Page M : 56|8@1+ (1,10) [0|0] "" B\n{PAGES} SG_ Voltage : {VOLTS}\n', {}),
        (PLAIN.replace(" (0.1", 6000 * " " + "(0.1"), {}),
    ],
    ids=range(6),
)
def test_a_databases_variants_give_the_same_values(cellward, vehicle, tmp_path, dbc, options):
    drive = vehicle(dbc, amps=[40, 80] * 10 + [40], **options)
    shown = json.loads(cellward("inspect", drive, "--vehicle", tmp_path / "v.toml", "--json")[1])
    assert (shown["current_min_a"], shown["current_max_a"], shown["voltage_max_v"]) == (40, 80, 380)


def test_a_file_without_messages_is_blamed_itself(tmp_path):
    (tmp_path / "a.dbc").write_text(as_kcd())
    with pytest.raises(CellwardError, match="holds no CAN message"):
        read_dbc(tmp_path / "a.dbc")


def init(cellward, drive):
    folder = drive.parent
    inputs = ("--dbc", folder / "pack.dbc", "--recording", drive, "--dir", folder / "new")
    return "".join(cellward("agent", "init", *inputs, "--chemistry", "nmc", "--capacity-ah", 300)[1:])


@pytest.mark.parametrize("line", ["BO_ 7 Huge: 2364576254 B", ' SG_ Far : 0|9999999999@1+ (1,0) [0|0] "" B'])
def test_an_absurd_size_is_a_bad_line(tmp_path, line):
    (tmp_path / "a.dbc").write_text(f"{PLAIN}{line}\n")
    assert f"line {PLAIN.count(chr(10)) + 1}" in read_dbc(tmp_path / "a.dbc").warning()


def test_a_draft_obeys_the_databases_units(cellward, vehicle):
    dbc = PLAIN.replace('"A"', '"mA"') + ' SG_ CellTemp : 32|8@1+ (1,77) [0|0] "degF" B\n'
    said = init(cellward, vehicle(dbc))
    assert ("scale = 0.001" in said, "From 25 to 25" in said) == (True, True)


def test_without_cell_voltages_a_draft_asks_for_the_series_or_marks_its_guess(cellward, vehicle, monkeypatch):
    drive = vehicle(PLAIN)
    assert "is a guess" in init(cellward, drive)
    (drive.parent / "new/vehicle.toml").unlink()
    monkeypatch.setattr("sys.stdin.isatty", lambda: True)
    monkeypatch.setattr("typer.prompt", lambda *_, **__: 97)
    said = init(cellward, drive)
    assert ("series = 97\n" in said, "is a guess" in said) == (True, False)


def test_a_draft_names_the_voltage_that_open_contactors_hide(cellward, vehicle):
    assert "Pack.Voltage reads about 2 V" in init(cellward, vehicle(PLAIN, volts=2))


def test_a_draft_names_both_senders(cellward, vehicle):
    drive = vehicle(PLAIN.replace("291", str(0x98FF3000)))
    drive.write_text("".join(line.replace(" 123#", f" 18FF30{by}#") for line in drive.open() for by in ("A1", "A2")))
    assert "battery = [0xA1, 0xA2]" in init(cellward, drive)


def test_a_current_at_the_end_of_its_range_fails_the_check(cellward, vehicle, tmp_path):
    drive = vehicle(PLAIN.replace("@1- (0.5,0)", "@1+ (0.5,-600)"), amps=[0] * 21)
    (tmp_path / "a.toml").write_text('vehicle = "a"\nprofile = "v.toml"\nstate_dir = "state"\n')
    code, out, _ = cellward("agent", "check", "--config", tmp_path / "a.toml", "--recording", drive)
    assert (code, "-600 A" in out) == (1, True)


def test_a_precharge_is_not_the_packs_voltage():
    readings, found = Readings(1), []
    for volts in ([0, 150, 340], [375, 380], [380, 355]):
        readings.take(1, [(("voltage_v", 0), one) for one in volts])
        found.append(readings.is_precharging(0))
    assert found == [True, True, False]


@pytest.mark.parametrize(
    ("stamps", "is_refused"),
    [([-9 + n / 10 for n in range(60)], False), ([0.1 + 0.0002 * (n % 3) for n in range(12)], True)],
    ids=["negative and rising", "gaps between frames"],
)
def test_a_clock_is_judged_by_whether_it_gets_on(stamps, is_refused):
    assert bool(clock_fault([can.Message(timestamp=stamp) for stamp in stamps])) == is_refused


def test_two_channels_that_use_one_id_are_not_merged(cellward, tmp_path):
    (tmp_path / "v.toml").write_text('extends = "j1939"\n[pack]\nchemistry = "lfp"\nseries = 192\ncapacity_ah = 400')
    for other, code in (("0032807D", 0), ("0032809D", 2)):
        both = (f"({n}.0) can0 0CF090F3#FFFFFFFF0032807D\n({n}.1) can1 0CF090F3#FFFFFFFF{other}\n" for n in range(9))
        (tmp_path / "a.log").write_text("".join(both))
        found, _, said = cellward("inspect", tmp_path / "a.log", "--vehicle", tmp_path / "v.toml")
        assert (found, "log_channel" in said) == (code, bool(code))
