"""A bus that is back from its duty. It takes 120 kWh from 06:00 to 17:00, and its pack holds some 240."""

from sqlalchemy import delete, insert

from cellward import messages
from cellward_cloud.planning.verdicts.upkeep import keep_up
from cellward_cloud.storage.schema import Summary, Trip
from tests.cloud.made_up_depot import DAY, HOUR, NOON, status
from tests.cloud.web.site import Site

BACK = NOON + 5 * HOUR
CELLS = {"cell_min_v": 3.3, "cell_max_v": 3.31}


class Evening:
    def __init__(self, depot):
        self.depot, self.database, self.site = depot, depot.database, Site(depot.database)
        self.api = self.site.client("admin")
        self.api.base_url = "http://testserver/api/v1"
        trip = {"start": NOON - 6 * HOUR, "energy_kwh": 120, "start_soc": 0.85, "end_soc": 0.35}
        depot.hear(messages.Trip(at=BACK, **trip), BACK)
        self.say(0, soc=0.35, activity="charging")

    def say(self, after_h, **said):
        """Hours after it came back. The jobs run too."""
        self.site.now = now = BACK + after_h * HOUR
        said = CELLS | {"soc": 0.85, "activity": "parked", "revision": self.depot.desired().revision} | said
        self.depot.hear(status(now, **said), now)
        return self.wait(after_h)

    def wait(self, after_h):
        self.site.now = BACK + after_h * HOUR
        keep_up(self.database, self.site.now)
        return self.vehicle()

    def vehicle(self, name="bus-0"):
        return self.api.get(f"/vehicles/{name}").json()

    def night(self):
        return self.api.get("/depots/main/tonight").json()

    def add_trips(self, days, **took):
        rows = [{"start": NOON - day * DAY - 6 * HOUR, "end": BACK - day * DAY, "vehicle": "bus-0"} for day in days]
        with self.database.write() as session:
            session.execute(insert(Trip), [row | {"start_soc": 0.85, "end_soc": 0.3} | took for row in rows])
            session.execute(delete(Summary))


def kinds(vehicle):
    return sorted(alert["kind"] for alert in vehicle["alerts"])
