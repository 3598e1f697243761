import csv
import json
from datetime import date, datetime, timedelta
from random import Random

import numpy as np
import pytest
from sqlalchemy import update

from cellward_cloud.forecast.calendar import Calendar
from cellward_cloud.forecast.history import History, Spans
from cellward_cloud.forecast.model import FORECAST_DAYS, TRAINING_DAYS, acceptable, train
from cellward_cloud.planning import retraining
from cellward_cloud.planning.retraining import Models
from cellward_cloud.storage.schema import Depot, Trip
from tests.cloud.made_up_depot import DAY, HOUR, NOON, populate

BERLIN = Calendar("Europe/Berlin")


def at(day, hour):
    return (datetime(2026, 1, 5, tzinfo=BERLIN.zone) + timedelta(days=day, hours=hour)).timestamp()


def day_of(*when):
    return (date(*when) - date(2026, 1, 5)).days


def trips(days=125):
    random = Random(0)
    for day in range(days):
        working = not BERLIN.is_day_off(day + (date(2026, 1, 5) - date(1970, 1, 1)).days)
        for number in range(5 * working):
            yield f"truck-{number}", at(day, 5 + random.random() / 2), at(day, 19 + random.random())
        for start in (random.uniform(0, 24) for _ in range(5)):
            yield "erratic", at(day, start), at(day, start + 0.5)
        if working and day < 40:
            yield "silent", at(day, 6), at(day, 18)
    yield "new", at(day_of(2026, 3, 30), 5), at(day_of(2026, 3, 30), 19.5)
    yield "new", at(day_of(2026, 3, 31), 5), at(day_of(2026, 3, 31), 19.5)


USES = Spans.of(trips())


@pytest.fixture(scope="module")
def model():
    return train(History(BERLIN, at(day_of(2026, 3, 27), 12), TRAINING_DAYS, USES))


def sure_starts(model, vehicle, *when, uses=USES):
    """The local hours, from that day's midnight, at which a 6 h slot would be proposed."""
    history = History(BERLIN, at(day_of(*when), 12), FORECAST_DAYS, uses)
    if (row := history.row_of(vehicle)) is None:
        return []
    return (12 + np.flatnonzero(acceptable(*model.forecast(history, np.array([row]), 6 * HOUR))[0]) / 2).tolist()


def test_the_night_follows_local_time_across_a_clock_change(model):
    starts = sure_starts(model, "truck-1", 2026, 3, 30)
    assert 19.5 <= min(starts) <= 21
    assert 22 <= max(starts) <= 23


def test_a_public_holiday_is_known_before_it_comes(model):
    assert max(sure_starts(model, "truck-1", 2026, 4, 30)) > 30 > max(sure_starts(model, "truck-1", 2026, 4, 29))


def test_a_holiday_is_not_taken_for_idle_before_the_fleet_has_rested_on_one(model):
    assert max(sure_starts(model, "truck-1", 2026, 4, 2)) < 24


def test_a_new_vehicle_borrows_from_its_fleet_and_an_erratic_or_silent_one_gets_nothing(model):
    assert 22 in sure_starts(model, "new", 2026, 3, 31)
    assert sure_starts(model, "erratic", 2026, 3, 31) == sure_starts(model, "silent", 2026, 3, 31) == []


def test_the_future_changes_neither_the_model_nor_the_forecast():
    now = at(50, 12)
    other = Spans(
        USES.vehicle,
        np.where(USES.start > now, USES.start + 7 * HOUR, USES.start),
        np.where(USES.end > now, USES.end + 7 * HOUR, USES.end),
    )
    histories = [History(BERLIN, now, FORECAST_DAYS, uses) for uses in (USES, other)]
    first, second = (train(history).forecast(history, np.arange(3), 6 * HOUR) for history in histories)
    assert np.array_equal(first, second)


def test_the_backtest_beats_the_fixed_night_with_honest_probabilities(cellward, tmp_path):
    rows = [
        f"=truck,{start:.0f},{end:.0f}" if name == "truck-0" else f"{name},{start:.0f},{end:.0f}"
        for name, start, end in trips(70)
        if name != "new"
    ]
    (tmp_path / "trips.csv").write_text("\n".join(["vehicle,start,end", *rows]))
    words = "--time-zone", "Europe/Berlin", "--slot-hours", 7, "--from", "2026-02-23", "--out", tmp_path / "out.csv"
    code, out, _ = cellward("downtime", "backtest", tmp_path / "trips.csv", *words, "--json", "--plot")
    figures, proposals = json.loads(out), list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert (code, (tmp_path / "out.png").exists()) == (0, True)
    assert figures["forecast"]["precision"] > 0.97 > 0.5 > figures["fixed_night"]["precision"]
    assert figures["forecast"]["coverage"] > 0.8
    assert np.mean([float(row["probability"]) for row in proposals]) == pytest.approx(
        figures["forecast"]["precision"], abs=0.04
    )
    assert (proposals[0]["vehicle"], proposals[0]["decided_at"]) == ("'=truck", "2026-02-23T12:00:00+01:00")


def test_a_model_is_made_again_after_a_restart_and_replaced_only_by_a_better_one(sqlite, monkeypatch):
    database = sqlite

    def trained_until():
        with database.read() as session:
            return session.get_one(Depot, "main").trained_until

    populate(database, 3, days=70)
    with database.write() as session:  # five weeks ago the timetable moved by four hours
        session.execute(
            update(Trip)
            .where(Trip.start > NOON - 35 * DAY)
            .values(start=Trip.start + 4 * HOUR, end=Trip.end + 4 * HOUR)
        )
    first = Models(database)
    first.retrain_if_due("main", NOON - 40 * DAY)
    stale, history = first.current("main"), first._history("main", NOON, FORECAST_DAYS)
    again = Models(database).current("main")
    assert np.array_equal(stale.forecast(history, np.arange(3), HOUR), again.forecast(history, np.arange(3), HOUR))
    first.retrain_if_due("main", NOON - 8 * DAY)
    assert trained_until() == NOON - 15 * DAY
    monkeypatch.setattr(retraining, "train", lambda history: stale)
    first.retrain_if_due("main", NOON)
    assert trained_until() == NOON - 15 * DAY
