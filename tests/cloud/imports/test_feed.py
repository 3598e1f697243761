"""A portal's live feed, through Mosquitto."""

import json
from contextlib import closing
from datetime import datetime
from pathlib import Path
from random import Random
from zoneinfo import ZoneInfo

import pytest
from sqlalchemy import select

from cellward.mqtt import Broker, Link
from cellward_cloud.config import FeedSettings
from cellward_cloud.imports.field_map import load_field_map
from cellward_cloud.ingest.feed import Feed
from cellward_cloud.storage.schema import SetAside
from tests import exports
from tests.cloud.imports.test_logs import at_once, known, seen, work
from tests.exports import END
from tests.services import Mosquitto, eventually, free_port

SHANGHAI = ZoneInfo("Asia/Shanghai")


def gbt32960(row):
    at = datetime.fromtimestamp(row["time_s"], SHANGHAI)
    time = {
        "Year": at.year % 100,
        "Month": at.month,
        "Day": at.day,
        "Hour": at.hour,
        "Minute": at.minute,
        "Second": at.second,
    }
    vehicle = {
        "Type": "Vehicle",
        "Current": round(10 * row["current_a"] + 10000),
        "Voltage": round(10 * row["voltage_v"]),
        "SOC": round(100 * row["bms_soc"]),
        "Mileage": round(10 * row["odometer_km"]),
        "Speed": 65535,
    }
    extreme = {
        "Type": "Extreme",
        "MinBatteryVoltage": round(1000 * row["cell_min_v"]),
        "MaxBatteryVoltage": round(1000 * row["cell_max_v"]),
        "MinTemp": row["temperature_c"] + 40,
        "MaxTemp": 255,
    }
    return "gbt32960/coach-21/upstream/info", {"Cmd": 2, "Data": {"Time": time, "Infos": [extreme, vehicle]}}


def flespi(row):
    keys = {
        "timestamp": "time_s",
        "can.vehicle.battery.current": "current_a",
        "can.vehicle.battery.voltage": "voltage_v",
        "can.battery.cell.voltage.min": "cell_min_v",
        "can.battery.cell.voltage.max": "cell_max_v",
        "can.battery.cell.temperature.min": "temperature_c",
        "can.vehicle.mileage": "odometer_km",
    }
    own = {"ident": "coach-21", "can.vehicle.battery.level": round(100 * row["bms_soc"])}
    return "flespi/message/gw/devices/7", own | {key: row[name] for key, name in keys.items()}


@pytest.mark.parametrize("message_of", [gbt32960, flespi])
def test_messages_that_come_late_twice_and_out_of_order_give_what_the_files_give(sqlite, tmp_path, message_of):
    files, profile = exports.write(tmp_path / "exports", count=2, full_nights=(0,))
    rows, random, port = [row for day in exports.days_of(2, (0,)) for row in day], Random(1), free_port()
    delays_s = (0, 0, 0, 100, 30_000)
    sent = sorted([*rows, *rows[::7]], key=lambda row: row["time_s"] + random.choice(delays_s))
    settings = FeedSettings(
        host="127.0.0.1",
        port=port,
        tls=False,
        map=Path(message_of.__name__),
        time_zone="Asia/Shanghai",
        vehicle=[profile],
    )
    feed = Feed(sqlite, settings, lambda: END)
    with (
        closing(Mosquitto(tmp_path, port=port).start()),
        closing(portal := Link(Broker(port=port), [])),
        closing(feed.link),
    ):
        feed.start()
        portal.start()
        eventually(lambda: feed.link.ready and portal.ready)
        for first in range(0, len(sent), 500):
            messages = [(topic, json.dumps(content)) for topic, content in map(message_of, sent[first : first + 500])]
            topic = messages[0][0]
            messages += [(topic, "not JSON"), (topic, '{"Data": 7}')]
            for message in messages:
                assert portal.publish(*message)
            eventually(lambda: len(feed._waiting) == len(messages))  # noqa: B023
            feed.store()
            work(sqlite)
    found, right = known(sqlite), at_once(tmp_path / "other", files, profile)
    assert all(found[table] == right[table] != [] for table in ("trips", "charges", "anchors", "statuses"))
    assert seen(sqlite, END)["from_logs"]
    with sqlite.read() as session:
        assert {one.content for one in session.scalars(select(SetAside))} == {b"not JSON"}


def test_gbt32960_gives_every_cell_and_a_bad_time_is_told():
    topic, message = gbt32960(exports.days_of(2, (0,))[0][0])
    frame = {"FrameCellsIndex": 1, "CellsVoltage": [3301, 65535, 3303]}
    message["Data"]["Infos"].append({"Type": "ChargeableVoltage", "SubSystems": [frame]})
    field_map = load_field_map(Path("gbt32960"))
    assert field_map.read(topic, message, SHANGHAI).values[-3:] == pytest.approx(
        [3.301, float("nan"), 3.303], nan_ok=True
    )
    message["Data"]["Time"]["Month"] = 13
    with pytest.raises(ValueError, match="month"):
        field_map.read(topic, message, SHANGHAI)
