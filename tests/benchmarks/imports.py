"""What importing a simulated bus's exports costs: against `replay`, late in its history, and for a fleet."""

import time
from contextlib import closing, redirect_stdout
from datetime import timedelta
from io import StringIO

from sqlalchemy import func, select

from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import Checkpoint, LogDay
from cellward_depot.demo import exports as simulated
from cellward_edge.commands.replay import replay
from tests import exports
from tests.cloud.imports.test_logs import take

DAYS, FLEET, ROUNDS = 92, 120, 3


def seconds(work, *given, **named):
    began = time.process_time()
    with redirect_stdout(StringIO()):
        work(*given, **named)
    return time.process_time() - began


def measure(folder):
    files, profile = exports.write(folder / "exports", count=DAYS, full_nights=tuple(range(0, DAYS, 7)))
    (first := folder / "first").mkdir()
    for file in files[:10]:
        (first / file.name).write_bytes(file.read_bytes())
    replays_s, imports_s, early_s = [], [], []
    for turn in range(ROUNDS):
        replays_s.append(seconds(replay, first, folder / "out.csv", vehicle=profile))
        with closing(Database(folder / f"ten{turn}")) as database:
            imports_s.append(seconds(take, database, files[:10], profile))
        with closing(Database(folder / f"two{turn}")) as database:
            take(database, files[:1], profile)
            early_s.append(seconds(take, database, files[1:2]))
    with closing(Database(folder / "long")) as database:
        take(database, files[:88], profile)
        late_s = [seconds(take, database, [file]) for file in files[88:91]]
        with database.read() as session:
            kept = sum(session.scalar(select(func.sum(func.length(one)))) for one in (LogDay.content, Checkpoint.state))
    rows = exports.days_of(DAYS, tuple(range(0, DAYS, 7)))[1]
    day = [simulated.write_day(first, f"bus-{number}", rows, timedelta(0)) for number in range(FLEET)]
    with closing(Database(folder / "fleet")) as database:
        fleet_s = seconds(take, database, day, profile)
    return {
        "import_over_replay": min(imports_s) / min(replays_s),
        "import_day_90_over_day_2": min(late_s) / min(early_s),
        "import_day_of_120_vehicles_s": fleet_s,
        "import_bytes_per_vehicle_day": kept / 91,
    }
