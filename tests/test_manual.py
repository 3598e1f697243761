"""Every `cellward` command in the manual runs, in its page's order, on files that a reader would bring."""

import re
import shlex
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import openpyxl
import pytest

from cellward_sim.chemistry import LFP
from cellward_sim.lab import lab_logs
from tests.edge.bus.test_j1939 import record
from tests.services import CELLWARD, ROOT, eventually, free_port, listening

CALENDAR = "BEGIN:VCALENDAR\nBEGIN:VEVENT\nUID:1\nSUMMARY:bus-0\nDTSTART:20260301T200000\nRRULE:FREQ=WEEKLY\nDURATION:PT8H\nEND:VEVENT\nEND:VCALENDAR\n"  # noqa: E501
SHORTER = {"sim faults": "--runs 2", "sim study": "--vehicles 1 --days 1", "sop measure": "--setup few.toml"}
NEED_A_CLOUD = ("lab", "deployment", "backup")
PAGES = {path.stem: path for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}


def commands(path):
    blocks = re.findall(r"```sh\n(.*?)```", path.read_text(), re.DOTALL)
    return [line for block in blocks for line in block.splitlines() if re.match(r"cellward |export ", line)]


def write_files():
    record("bus.log")
    duties = [
        f"bus-01,{day} 06:00,{day} 18:00" for n in range(-1, 4) if (day := datetime.now(UTC).date() + timedelta(n))
    ]
    Path("duties.csv").write_text("\n".join(["vehicle,start,end", *duties]))
    days = [date(2026, 2, 1) + timedelta(number) for number in range(33)]
    rows = [f"bus-{number},{day} 06:00,{day} 17:00" for number in range(2) for day in days]
    files = {"trips.csv": ["vehicle,start,end", *rows], "week.csv": ["vehicle,start,end", *rows[:7]]}
    files["vehicles.csv"] = ["vehicle,depot", "bus-02,main", "bus-03,north"]
    files["packs.csv"] = [re.search(r"```text\n(.*?)```", PAGES["warranty"].read_text(), re.DOTALL)[1]]
    files |= {"workshop.ics": [CALENDAR], "few.toml": ["socs = [0.8, 0.3]", "compare = []"]}
    export = openpyxl.Workbook()
    export.active.append(["time", "hv_current", "hv_voltage", "bcell_minVoltage", "bcell_maxVoltage", "bcell_soc"])
    for second in range(50):
        export.active.append([401023400 + second, 20 * (second % 3), 513 - 0.4 * (second % 3), 3.28, 3.3, 50])
    export.save("export.xlsx")
    Path("vehicle.toml").write_text(
        re.search(r"```toml\n(.*?)```", (ROOT / "docs/replay.md").read_text(), re.DOTALL)[1]
    )
    Path("logs").mkdir()
    for name, log in lab_logs(LFP).items():
        if name.endswith("_25c"):
            lines = (",".join(map(str, row)) for row in log)
            files[f"logs/{name}.csv"] = ["time_s,current_a,voltage_v,temperature_c,soc_ref", *lines]
    for name, lines in (files | {"drive.csv": files["logs/drive_25c.csv"]}).items():
        Path(name).write_text("\n".join(lines))


@pytest.mark.usefixtures("fitted")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(name, marks=() if name in ("README", "report") else pytest.mark.long)
        for name, path in PAGES.items()
        if commands(path)
    ],
)
def test_a_pages_commands_run(page, cellward, spawn, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_files()
    if page != "replay":
        Path("vehicle.toml").unlink()
    port = free_port()
    mqtt_port = eventually(lambda: (other := free_port()) != port and other)
    monkeypatch.setenv("CELLWARD_URL", f"http://127.0.0.1:{port}")
    more = SHORTER | {"cloud serve": f"--port {port} --mqtt-port {mqtt_port}"}
    more["sim vehicle"] = f"--broker 127.0.0.1:{mqtt_port}"
    if page == "backup":
        more["cloud move"] = f"--to {request.getfixturevalue('postgres').new_database()}"
    for line in ["cellward cloud serve"] * (page in NEED_A_CLOUD) + commands(PAGES[page]):
        variable, text = re.fullmatch(r"(?:export (\w+)=\$\()?cellward (.*?)\)?", line).groups()
        name = " ".join(text.split()[:2])
        given = shlex.split(f"{text} {more.get(name, '')}", comments=True)
        words = [found for word in given for found in (sorted(Path().glob(word)) if "*" in word else [word])]
        if name == "demo":  # `make long` plays its whole night
            assert "http://127.0.0.1" in spawn(*CELLWARD, *words).stdout.readline()
            continue
        if name in ("cloud serve", "agent run", "sim vehicle"):
            said = spawn(*CELLWARD, *words).stdout.readline()
            assert re.search("Cellward is at|is running|Connected to|agent.toml", said), line
            eventually(lambda: listening(port))
            continue
        if name == "agent status":  # it has an answer once the agent has ticked
            eventually(lambda: cellward(*words)[0] == 0)  # noqa: B023
        if (page, name) == ("listening", "fleet tonight"):
            eventually(lambda: "proposed" in cellward(*words)[1])  # noqa: B023
        code, out, errors = cellward(*words)
        assert name != "fleet work-list" or "bus-01" in out
        assert code == 0, f"{line}\n{out}{errors}"
        if variable:
            monkeypatch.setenv(variable, out.strip())
        if name == "agent init":
            Path("agent.toml").write_text(Path("agent.toml").read_text().replace("1883", str(mqtt_port)))


def test_every_make_target_that_is_named_exists():
    targets = set(re.findall(r"^(\w+):", (ROOT / "Makefile").read_text(), re.MULTILINE))
    assert {
        name for path in PAGES.values() for name in re.findall(r"(?:^ *|`)make (\w+)", path.read_text(), re.MULTILINE)
    } == targets
