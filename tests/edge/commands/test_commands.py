import csv
import json
import struct

import can
import pytest
import tomli_w

from cellward_depot.profiles import profile_settings
from cellward_edge.bus.decoder import Decoder
from cellward_edge.profile import Profile, read_profile
from cellward_sim.spec import VehicleSpec
from cellward_sim.vehicle import Vehicle
from tests.benchmarks.replay import write_log

DBC = """VERSION ""
BO_ 127 !broken: 8 X
 SG_ what : nonsense
BO_ 256 Battery: 6 BMS
 SG_ Amps : 0|16@1- (0.1,0) [-100|100] "A" X
 SG_ Volts : 16|16@1+ (0.1,0) [0|400] "V" X
 SG_ Soc : 32|16@1+ (0.1,0) [0|100] "°" X
VAL_ 999 Nothing 0 "off" ;
"""
PROFILE = """dbc = "car.dbc"
log_channel = 0
[pack]
chemistry = "nmc"
series = 96
capacity_ah = 100
[signals]
current_a = { signal = "Battery.Amps", positive = "charge", invalid = [3276.7] }
voltage_v = { signal = "Battery.Volts", invalid = [6553.5] }
bms_soc = { signal = "Battery.Soc", scale = 0.01 }
"""


def frames():
    """Ten seconds of 144 A, after a not-available frame and beside another bus that uses the same ID."""
    yield 0.0, 0, bytes.fromhex("FF7FFFFF")
    for tenth in range(1, 102):
        yield tenth / 10, 0, (-1440).to_bytes(2, "little", signed=True) + (3600).to_bytes(2, "little") + b"\x58\x02"
        yield tenth / 10, 1, bytes(6)


FORMATS = {
    "candump": lambda: [f"({500 + t:.6f}) can{bus} 100#{data.hex()}" for t, bus, data in frames()],
    "savvycan": lambda: (
        ["Time Stamp,ID,Extended,Dir,Bus,LEN,D1"]
        + [f"{t * 1e6:.0f},00000100,false,Rx,{bus},{len(data)},{data.hex(',')}," for t, bus, data in frames()]
    ),
    "crtd": lambda: ["1.0 CXX OVMS CRTD"] + [f"{1 + t:.3f} {bus}R11 100 {data.hex(' ')}" for t, bus, data in frames()],
}


@pytest.fixture
def car(tmp_path):
    (tmp_path / "car.dbc").write_bytes(DBC.encode("cp1252"))
    (tmp_path / "car.toml").write_text(PROFILE)
    (tmp_path / "drive").write_text("\n".join(FORMATS["candump"]()))
    return tmp_path / "drive", "--vehicle", tmp_path / "car.toml"


@pytest.mark.parametrize("form", FORMATS)
def test_a_recording_is_read_through_a_broken_dbc_and_past_a_torn_line(cellward, car, form):
    car[0].write_text("\n".join([*FORMATS[form](), "(51"]))
    code, out, error = cellward("inspect", *car, "--json")
    expected = {
        "net_discharge_ah": 0.4,
        "current_min_a": 144,
        "current_max_a": 144,
        "voltage_max_v": 360,
        "bms_soc_last": 0.6,
    }
    assert code == 0
    assert {key: json.loads(out)[key] for key in expected} == pytest.approx(expected)
    assert "skipped 1 bad lines" in error


def test_a_recording_is_replayed_a_row_a_second_across_a_step_of_its_clock(cellward, car, tmp_path):
    car[0].write_text("\n".join(2 * FORMATS["candump"]()))
    assert cellward("replay", *car, "--initial-soc", 0.7, "--out", tmp_path / "out.csv")[0] == 0
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert [row["time_s"] for row in rows] == [str(second) for second in range(1, 22)]
    assert float(rows[0]["soc"]) == pytest.approx(0.7, abs=0.015)
    assert float(rows[0]["soc"]) - float(rows[-1]["soc"]) == pytest.approx(0.008, abs=0.002)
    assert 50e3 < float(rows[-1]["discharge_limit_w"]) < 120e3


def test_a_tidy_log_is_replayed_row_for_row_and_drawn(cellward, cells, tmp_path):
    log = write_log(tmp_path / "log.csv", 300)
    assert (
        cellward(
            "replay", log, "--cell", cells / "lfp.json", "--out", tmp_path / "out.csv", "--plot", "--all-horizons"
        )[0]
        == 0
    )
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert len(rows) == 300
    assert (
        float(rows[-1]["charge_limit_2s_w"])
        >= float(rows[-1]["charge_limit_w"])
        >= float(rows[-1]["charge_limit_30s_w"])
        > 0
    )
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    assert json.loads(cellward("inspect", log, "--json")[1])["duration_s"] == 299


def test_replay_names_a_current_with_the_wrong_sign(cellward, cells, tmp_path):
    header, *rows = csv.reader(write_log(tmp_path / "log.csv", 300).read_text().splitlines())
    (tmp_path / "log.csv").write_text(
        "\n".join([",".join(header), *(f"{t},{-float(i)},{v},{c}" for t, i, v, c in rows)])
    )
    assert (
        "wrong sign"
        in cellward("replay", tmp_path / "log.csv", "--cell", cells / "lfp.json", "--out", tmp_path / "o")[2]
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("series", "serie", 'unknown key "pack.serie"'),
        ("bms_soc", "bms_sco", 'did you mean "bms_soc"'),
        ("Battery.Amps", "Battery.Amp", "Did you mean Amps"),
        ("Battery.Amps", "Batery.Amps", "Did you mean Battery"),
        ("car.dbc", "bus.dbc", "bus.dbc: No such file"),
        ("series = 96", "series 96", "line 5"),
        ("log_channel = 0", "log_channel = 7", "no frame gives Battery.Amps"),
        ("series = 96", "series = 9", "no voltage fits"),
    ],
)
def test_a_mistake_in_a_profile_gets_one_message_and_no_output(cellward, car, tmp_path, old, new, message):
    car[2].write_text(PROFILE.replace(old, new))
    code, out, error = cellward("replay", *car, "--out", tmp_path / "out.csv")
    assert (code, out, (tmp_path / "out.csv").exists()) == (2, "", False)
    assert message in error.splitlines()[-1]


def test_replay_does_not_write_over_its_input(cellward, car):
    assert cellward("replay", *car, "--out", car[0])[0] == 2
    assert car[0].read_text().startswith("(500")


def test_corrupt_and_repeated_frames_are_rejected(cells):
    decoder = Decoder(Profile.model_validate(profile_settings(VehicleSpec(), cells / "lfp.json")))
    frame = Vehicle(VehicleSpec()).step(1)[0]
    corrupt = can.Message(
        arbitration_id=frame.arbitration_id, data=[frame.data[0] ^ 1, *frame.data[1:]], is_extended_id=False
    )
    assert [bool(decoder.decode(each)) for each in (corrupt, frame, frame)] == [False, True, False]


def test_every_cells_voltage_becomes_the_extremes_once_all_are_heard(car, tmp_path):
    cells = "".join(f' SG_ V{n + 1} m{n // 2} : {8 + 16 * (n % 2)}|16@1+ (0.001,0) [0|5] "V" X\n' for n in range(4))
    (tmp_path / "car.dbc").write_text(
        f'{DBC}BO_ 257 Cells: 5 BMS\n SG_ Page M : 0|8@1+ (1,0) [0|1] "" X\n{cells}', "utf-8"
    )
    car[2].write_text(PROFILE.replace("96", "4") + 'cell_v = { signal = "Cells.V{cell}" }')
    decoder = Decoder(read_profile(car[2]))
    pages = [(0, 3300, 3100), (7, 1, 1), (1, 3400, 3250)]
    sent = [can.Message(arbitration_id=257, data=struct.pack("<BHH", *page), is_extended_id=False) for page in pages]
    found = [dict(decoder.decode(frame)) for frame in sent]
    assert found == [{}, {}, pytest.approx({("cell_min_v", 0): 3.1, ("cell_max_v", 0): 3.4})]


def test_the_plan_gives_the_method_its_durations_and_the_circuit_that_is_needed(cellward, cells, tmp_path):
    (tmp_path / "bus.toml").write_text(tomli_w.dumps(profile_settings(VehicleSpec(), cells / "lfp.json")))
    words = "calibration", "plan", "--vehicle", tmp_path / "bus.toml", "--soc", 0.5
    plan = json.loads(cellward(*words, "--json")[1])
    assert plan["method"] == "discharge"
    assert 3 * 3600 < plan["best_s"] < plan["worst_s"] < 10 * 3600
    assert "needs a circuit of 16." in cellward(*words)[1]


def test_an_interface_that_python_can_lacks_gets_one_message(cellward, car, tmp_path):
    config = tmp_path / "agent.toml"
    config.write_text('vehicle = "a"\nprofile = "car.toml"\nstate_dir = "."\n[bus]\ninterface = "none"\n')
    code, _, error = cellward("agent", "run", "--config", config)
    assert (code, error.count("\n")) == (2, 1)
    assert 'no interface "none"' in error


def test_check_says_only_once_that_a_bus_cannot_be_opened(cellward, car, tmp_path, caplog):
    config, bus = tmp_path / "agent.toml", {"interface": "slcan", "channel": str(tmp_path / "unplugged")}
    config.write_text(tomli_w.dumps({"vehicle": "a", "profile": "car.toml", "state_dir": ".", "bus": bus}))
    code, out, error = cellward("agent", "check", "--config", config, "--seconds", 1)
    assert (code, out.count("cannot be opened")) == (1, 1)
    assert (error, caplog.text) == ("", "")  # outside pytest, whatever is logged is printed too
