"""One log, with each fault that users' tools give it. It reads the same, or is refused with the cause."""

import gzip
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellward import CellwardError
from cellward.files.columns import Layout
from cellward.files.log import read_log
from cellward.files.pack.log import PackLog

BEGIN = datetime(2026, 5, 31, 23, 57, tzinfo=UTC)
TRUE = [(30.0 * n, 2.0 * (n % 2), 3.75 - 0.125 * (n % 2), 5.0 + n) for n in range(12)]
PLAIN = "time_s,current_a,voltage_v,temperature_c"


def text(head, row, rows=TRUE):
    def line(s, a, v, c):
        spelt = {"at": BEGIN + timedelta(seconds=s), "epoch_us": 1e6 * (BEGIN.timestamp() + s), "minutes": s / 60}
        return row.format(s=s, a=a, v=v, c=c, into=-a, mv=1000 * v, f=1.8 * c + 32, k=c + 273.15, **spelt)

    return "\n".join([head, *(line(*one) for one in rows), ""])


def read(tmp_path, content, layout=None, notes=None):
    (tmp_path / "log").write_bytes(content if isinstance(content, bytes) else content.encode())
    rows = [row[:4] for row in read_log(tmp_path / "log", layout, notes)]
    return [pytest.approx((row[0] - rows[0][0], *row[1:]), abs=1e-5) for row in rows]


LOGS = {
    "module": text("time_s,current_a,voltage_v,Cell Temp Alarm,Module 3 Temp", "{s},{a},{v},0,{c}"),
    "air first": text("time_s,current_a,voltage_v,Chamber Temp (C),Temp of cell (C)", "{s},{a},{v},20,{c}"),
    "fahrenheit": text("time_s,current_a,voltage_v,Temp [degF]", "{s},{a},{v},{f}"),
    "kelvin": text("time_s,current_a,voltage_v,T/K", "{s},{a},{v},{k}"),
    "millivolts": text(PLAIN, "{s},{a},{mv},{c}"),
    "microseconds": text("unix time,current_a,voltage_v,temp", "{epoch_us:.0f},{a},{v},{c}"),
    "minutes": text("Date Time,Test Time,Amps,Volts,temp", "{at:%Y-%m-%d %H:%M:%S},{minutes},{into},{v},{c}"),
    "own date": text("Date,Time,current_a,voltage_v,temp", "{at:%d.%m.%Y},{at:%H:%M:%S},{a},{v},{c}"),
    "no date": text("Time,current_a,voltage_v,temp", "{at:%H:%M:%S},{a},{v},{c}"),
    "newest first": text(PLAIN, "{s},{a},{v},{c}", TRUE[::-1]),
    "quoted": text(f'"{PLAIN}"', '"{s},{a},{v},{c}"'),
    "japanese": text("time_s,current_a,voltage_v,温度(℃),状態", "{s},{a},{v},{c},放電しています").encode("cp932"),
    "russian": text("time_s,current_a,voltage_v,Температура,Режим", "{s},{a},{v},{c},разряд").encode("cp1251"),
}


@pytest.mark.parametrize("name", LOGS)
def test_it_reads_the_same(tmp_path, name):
    assert read(tmp_path, LOGS[name]) == TRUE


@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252", "gb18030"]),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("|", ".")]),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
    st.permutations(range(4)),
    st.tuples(*[st.booleans()] * 4),
)
def test_any_dialect_gives_the_values_back(tmp_path_factory, encoding, marks, ending, order, choices):
    upper, titled, newest_first, packed = choices
    titles = [str.upper(one) if upper else one for one in ("Time (s)", "Current [A]", "Voltage/V", "Temp (°C)")]
    rows = [[str(value).replace(".", marks[1]) for value in row] for row in TRUE[:: -1 if newest_first else 1]]
    lines = ["Cell 4, Größe B"] * titled + [marks[0].join(row[at] for at in order) for row in (titles, *rows)]
    content = ending.join(lines).encode(encoding)
    assert read(tmp_path_factory.mktemp("dialect"), gzip.compress(content) if packed else content) == TRUE


def test_a_title_is_named_without_its_unit_and_all_else_is_accounted_for(tmp_path):
    content, notes = text("Tid (min),Ström (A),Spänning (mV),temp,Förare", "{minutes},{a},{mv},{c},x"), []
    assert read(tmp_path, content, Layout.parse(["time=Tid", "current=Ström", "voltage=Spänning"]), notes) == TRUE
    assert ("time from tid_min" in notes[0], "not used: förare" in notes[1]) == (True, True)


@pytest.mark.parametrize(("last_times", "expected"), [([0, 360, 390], [330, 360, 390]), ([0, 30, 60], [0, 30, 60])])
def test_a_dip_in_the_time_is_mended_and_a_new_run_is_not(tmp_path, last_times, expected):
    (tmp_path / "log").write_text(text(PLAIN, "{s},{a},{v},{c}", TRUE + [(s, 0, 3.75, 9) for s in last_times]))
    assert [row.time_s for row in read_log(tmp_path / "log")][-3:] == expected


def test_noise_at_rest_is_no_contradiction(tmp_path):
    rows = [(n, 1e-6 * (n % 2), 3.3 + 1e-4 * (n % 4 in (1, 2)), 20) for n in range(40)]
    assert len(read(tmp_path, text("Test_Time,Current,Voltage,temp", "{s},{a},{v},{c}", rows))) == 40


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text(PLAIN, "{s},{into},{v},{c}"), "--positive charge"),
        (text(PLAIN, "7,{a},{v},{c}"), "never advances"),
        (text("Test Time (s),Timestamp,Amps,Volts", "{minutes},{at:%Y-%m-%d %H:%M:%S},{a},{v}"), "is in minutes"),
        (text(PLAIN, "{s},{a},{v},{c}" + 5000 * ","), "1,000 columns"),
    ],
    ids=range(4),
)
def test_what_cannot_be_true_is_refused(tmp_path, content, message):
    with pytest.raises(CellwardError, match=message):
        read(tmp_path, content)


def test_a_pack_log_may_be_newest_first_with_a_date_of_its_own(tmp_path):
    content = text("date,time_s,current_a,voltage_v", "{at:%Y-%m-%d},{at:%H:%M:%S},{a},{v}", TRUE[::-1])
    (tmp_path / "log").write_text(content)
    assert [row[:3] for row in PackLog(tmp_path / "log").rows()] == [row[:3] for row in TRUE]


def test_a_date_is_not_joined_to_an_elapsed_time(tmp_path):
    content = text("Date,Total Time,Amps,Volts,temp", "{at:%Y-%m-%d},0:{minutes:.0f}:00,0,3.75,{c}", TRUE[::2])
    assert read(tmp_path, content) == TRUE[::2]
