"""Random evenings of a simulated fleet with the real agents, and random things that an operator does."""

import shutil
from contextlib import closing

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sqlalchemy import select

from cellward_cloud.planning.rounds import plan_depot
from cellward_cloud.planning.verdicts.upkeep import keep_up
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import Booking, Period
from cellward_depot.demo.history import tell_cloud
from tests.benchmarks import duties
from tests.benchmarks.duties import DAY, HOUR, START
from tests.cloud.delivery import import_file
from tests.cloud.web.site import Site

NAMES, DAYS = ["bus-0", "bus-1", "bus-2"], 9
MOMENTS = [START + day * DAY + hour * HOUR for day in (6, 7) for hour in (12, 17.5, 19, 22, 28)]
NAME = st.sampled_from(NAMES)
ACTIONS = st.one_of(
    st.tuples(st.sampled_from(["request", "retire", "approve", "stop"]), NAME, st.just(0)),
    st.tuples(st.just("move"), NAME, st.integers(4, 20)),
    st.tuples(st.just("roster"), NAME, st.integers(2, 22)),
    st.tuples(st.just("reserve"), NAME, st.integers(0, 40)),
    st.tuples(st.sampled_from(["wait", "jobs"]), NAME, st.integers(0, 2)),
)


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """The database at each moment, and the truth. On the last two nights, every other charge goes wrong."""
    folder = tmp_path_factory.mktemp("fleet")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(duties, "MISHAPS", {"unplugged": 0.3, "charger stops": 0.3})
        lives = {name: duties.live(number + 2, DAYS, 0) for number, name in enumerate(NAMES)}
    with closing(Database(folder / "live")) as database:
        duties.found_depot(database, folder, lives)
        for now in tell_cloud(database, {name: life[0] for name, life in lives.items()}, MOMENTS):
            database.engine.dispose()
            shutil.copytree(folder / "live", folder / str(now))
    return folder, lives


def act(site, api, folder, action, name, amount):
    held = [one for one in api.get("/bookings", params={"vehicle": name}).json()["items"] if one["is_open"]]
    if action in ("request", "retire"):
        api.post(f"/vehicles/{name}/{action}")
        plan_depot(site.database, "main", None, site.now)
    elif action in ("approve", "stop", "move") and held:
        window = {"start": site.now, "ready_by": site.now + amount * HOUR}
        api.post(
            f"/bookings/{held[0]['id']}/{action}", json={"move": window, "approve": {"accept_risk": True}}.get(action)
        )
    elif action == "roster":
        start = site.now // DAY * DAY + DAY * (site.now % DAY > 5 * HOUR) + 5.5 * HOUR
        (folder / "extra.csv").write_text(f"vehicle,start,end\n{name},{start:.0f},{start + amount * HOUR:.0f}")
        import_file(site.database, folder / "extra.csv", site.now)
    elif action == "reserve":
        api.patch("/depots/main", json={"duty_reserve": amount / 100})
    elif action == "wait":
        site.now += amount * 2 * HOUR
    elif action == "jobs":
        keep_up(site.database, site.now)


def contradiction(site, api, vehicle, life):
    _, true_duties, above_reserve_kwh = life
    reserve, duty = api.get("/depots").json()["items"][0]["rules"]["duty_reserve"], vehicle["standing"]["duty"]
    has_kwh = above_reserve_kwh[max(at for at in above_reserve_kwh if at <= site.now)] - 235 * (
        reserve - duties.RESERVE
    )
    coming = next(one for one in true_duties if one.end > site.now)
    with site.database.read() as session:
        spans = session.execute(select(Period.start, Period.end).where(Period.vehicle == vehicle["id"])).all()
        held = session.scalars(
            select(Booking).where(Booking.open_for == vehicle["id"], Booking.state != "proposed")
        ).all()
    spans = [(start, end) for start, end in spans if end > site.now and start < coming.end] or [
        (coming.start, coming.end)
    ]
    hours = (max(end for _, end in spans) - max(site.now, min(start for start, _ in spans))) / HOUR
    usual_kw = min(one.kwh / (one.end - one.start) for one in true_duties[3:7]) * HOUR
    if has_kwh < usual_kw * hours:
        return f"it has {has_kwh:.0f} kWh for {hours:.1f} h at {usual_kw:.0f} kW: {duty}"
    return next((f"{one.method} is booked" for one in held if one.method != "charge"), None)


@pytest.mark.long
def test_no_ready_is_contradicted_by_the_truth_or_the_roster(fleet, tmp_path_factory):
    (folder, lives), answers = fleet, set()

    @settings(max_examples=30)
    @given(st.sampled_from(MOMENTS), st.lists(ACTIONS, max_size=4))
    def check(now, actions):
        own = shutil.copytree(folder / str(now), tmp_path_factory.mktemp("evening") / "data")
        with closing(Database(own)) as database:
            site = Site(database)
            site.now, api = now, site.client("admin")
            api.base_url = "http://testserver/api/v1"
            for action in actions:
                act(site, api, own, *action)
            vehicles = api.get("/vehicles").json()["items"]
            ready = [one for one in vehicles if one["standing"]["duty"]["ready"] == "yes"]
            assert [contradiction(site, api, one, lives[one["id"]]) for one in ready] == [None] * len(ready)
            assert (api.get("/depots/main/tonight").json()["ready"] == "Yes") == (len(ready) == len(vehicles) > 0)
            answers.update(one["standing"]["duty"]["ready"] for one in vehicles)

    check()
    assert {"yes", "no", "unknown", "expected"} <= answers
