"""The demo's depot: the real cloud, a charging system and the simulated vehicles, on one simulated clock."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import select

from cellward.errors import CellwardError
from cellward.files.bundles import unpacked
from cellward_cloud.charging import requests
from cellward_cloud.config import CloudConfig
from cellward_cloud.fleet.charging_links import set_link
from cellward_cloud.fleet.depots import DEFAULT_DEPOT, set_rules
from cellward_cloud.identity import accounts
from cellward_cloud.imports import logs, sources
from cellward_cloud.imports.trips import Reading
from cellward_cloud.imports.watching import stored_profiles
from cellward_cloud.ingest.log_worker import work_once
from cellward_cloud.planning.verdicts.facts import gather
from cellward_cloud.planning.verdicts.judge import judge
from cellward_cloud.service.server import Cloud, listen, serving
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import Booking, Vehicle
from cellward_cloud.storage.schema import Depot as DepotRow
from cellward_cloud.web.calls import Playback
from cellward_depot.demo.exports import write_exports
from cellward_depot.demo.fleet import FIRST_DAY, FLEET, TIME_ZONE
from cellward_depot.demo.history import Past, simulate_history, trip_log
from cellward_depot.demo.vehicle import DemoVehicle, write_profile
from cellward_depot.demo.waiting_page import waiting_page
from cellward_sim.charging_system import ChargingSystem

START = FIRST_DAY.timestamp() + 5 * 3600
DAYS = 3
OUTSTATION = "outstation"  # the depot of the vehicles without a gateway
INFORM_EVERY_S = 120.0
NETWORK_TIMEOUT_S = 120.0
PLAN_ONLY_ON_REQUEST_S = 1e6  # the scheduler runs on real time, so the demo starts each planning round itself


@dataclass(frozen=True)
class Result:
    """One vehicle's night. `cellward demo --json` prints these fields under their own names."""

    id: str
    method: str | None
    booking_state: str | None
    soc_error_before: float
    """The displayed minus the true SOC before the night. `soc_error_after` is the same at dawn."""
    soc_error_after: float
    late_s: float
    """How long the driver had to wait for the vehicle."""
    frames_sent: int
    """The number of CAN frames that the agent sent."""
    note: str


class Ports(NamedTuple):
    """The TCP ports to listen on. 0 means any free port."""

    console: int = 0
    mqtt: int = 0
    charging: int = 0


class Clock:
    """The simulated time, which the cloud and the charging system read."""

    now = START

    def __call__(self) -> float:
        return self.now


@dataclass
class Depot:
    cloud: Cloud
    clock: Clock
    vehicles: list[DemoVehicle]
    link: str
    """The console's address, with a key that signs the user in."""
    charging: ChargingSystem
    linked: bool = False
    """Whether the charging system serves the listen-only vehicles."""
    playback: Playback = field(default_factory=lambda: Playback(""))
    _informed_at: float = 0.0

    def run(self, until: float, dt_s: float, after_step: Callable[[], None]) -> None:
        while self.clock.now < until:
            while self.playback.paused:
                self._exchange()
            self.clock.now += dt_s
            for simulated in self.vehicles:
                simulated.step(self.clock.now, dt_s)
            if any(simulated.service.agent.runner.permission.question for simulated in self.vehicles):
                self.synchronise()  # otherwise the permission would expire in transit
            if self.linked:
                self._follow_charging()
            after_step()

    def _follow_charging(self) -> None:
        listen_only = [simulated for simulated in self.vehicles if simulated.member.spec.stock]
        for simulated in listen_only:
            self.charging.serve_vehicle(simulated.member.id, simulated.vehicle)
        if self.clock.now < self._informed_at + INFORM_EVERY_S:
            return
        self._informed_at = self.clock.now
        self.charging.inform()

        def is_synchronised() -> bool:
            with self.cloud.database.read() as session:
                wanted = {booking.vehicle for booking in requests.wanted(session, DEFAULT_DEPOT, self.clock.now)}
            return (
                bool(self.charging.clients) and not self.charging.unconfirmed and wanted == set(self.charging.requests)
            )

        self._wait("the charging system and the cloud to exchange their messages", is_synchronised)

    def _wait(self, what: str, done: Callable[[], bool]) -> None:
        """Exchange messages until `done()`. Simulated time stands still while the real network catches up."""
        deadline = time.monotonic() + NETWORK_TIMEOUT_S
        while not done():
            if time.monotonic() > deadline:
                raise CellwardError(f"The demo timed out waiting for {what}. Is this machine overloaded?")
            self._exchange()

    def _exchange(self) -> None:
        for simulated in self.vehicles:
            simulated.service.exchange()
        time.sleep(0.01)

    def synchronise(self) -> None:
        """Wait until the cloud has every vehicle's events, and every vehicle has its latest bookings."""

        def is_synchronised() -> bool:
            with self.cloud.database.read() as session:
                revisions = dict(session.execute(select(Vehicle.id, Vehicle.revision)).all())
            return not any(
                simulated.service.store.oldest()
                or max(0, simulated.service.agent.runner.state.bookings.revision) < revisions[simulated.member.id]
                for simulated in self.vehicles
            )

        for simulated in self.vehicles:
            simulated.service.save()
        self._wait("the vehicles and the cloud to exchange their messages", is_synchronised)

    def await_planner(self) -> None:
        def planned() -> bool:
            with self.cloud.database.read() as session:
                return session.get_one(DepotRow, DEFAULT_DEPOT).planned_at >= self.clock.now

        self._wait("the planner", planned)

    def plan(self) -> None:
        self.synchronise()
        self.cloud.jobs.plan_soon()
        self.await_planner()
        self.synchronise()

    def approve_by_policy(self) -> None:
        with self.cloud.database.write() as session:
            set_rules(session, DEFAULT_DEPOT, {"policy": "automatic"})
        self.clock.now += 1
        self.plan()

    def undecided(self) -> int:
        """Count the proposals that are neither approved nor rejected."""
        with self.cloud.database.read() as session:
            return len(session.scalars(select(Booking.id).filter_by(state="proposed", depot=DEFAULT_DEPOT)).all())

    def result(self, simulated: DemoVehicle, error_before: float, error_after: float) -> Result:
        with self.cloud.database.read() as session:
            vehicle = session.get_one(Vehicle, simulated.member.id)
            planned = select(Booking).where(Booking.vehicle == vehicle.id, Booking.basis != "vehicle")
            booking = session.scalars(
                planned.order_by(Booking.record["at"].as_float().is_(None), Booking.start)
            ).first()
            verdict = judge(gather(session, [vehicle], self.clock.now)[0]).verdict
        figures = error_before, error_after, simulated.driver.late_s, simulated.frames_sent
        if booking:
            note = booking.need if booking.state == "done" else booking.note
            return Result(vehicle.id, booking.method, booking.state, *figures, note)
        return Result(vehicle.id, None, None, *figures, vehicle.why_not_booked or verdict.text)


def _import_exports(database: Database, folder: Path) -> None:
    with database.write() as session:
        set_rules(session, OUTSTATION, {"time_zone": TIME_ZONE})
    profiles = stored_profiles([write_exports(folder, FIRST_DAY.date())])
    with unpacked(folder) as members:
        logs.submit(database, logs.Request(depot=OUTSTATION, name="exports", profiles=profiles), members, "demo", START)
    while work_once(database, lambda: START):
        pass


def _create_history(database: Database, folder: Path, begin: Callable[[str, float], None]) -> dict[str, Past]:
    """Fill the database with the weeks before the demo, and return the past of each vehicle that had an agent.

    `begin` is called with the description of each step, and the fraction of the work that is done.
    """
    begin("Importing six weeks of trips, and the exports of two coaches.", 0.05)
    job = sources.Job(DEFAULT_DEPOT, "trips.csv", "demo", START)
    rows = sources.read(database, trip_log(folder / "trips.csv"), job, Reading())
    with database.write() as session:
        sources.import_trips(session, job, rows)
    _import_exports(database, folder / "exports")
    begin("Fitting a cell model to simulated lab tests.", 0.3)
    monitored = [(member, write_profile(member, folder)) for member in FLEET if member.monitored_days]
    begin("Simulating five weeks of service.", 0.5)
    return simulate_history(database, monitored, START)


@contextmanager
def running_depot(
    folder: Path, ports: Ports, announce: Callable[[str], None], log: Callable[[str], object] = lambda _: None
) -> Iterator[Depot]:
    """Set up the depot in `folder`, and run its servers. `log` is given each VDV 463 message."""
    clock, config = Clock(), CloudConfig(data_dir=folder, port=ports.console, mqtt_port=ports.mqtt)
    steps, playback = [("Setting up the depot.", 0.0)], Playback("The vehicles' gateways are starting.")

    def begin(step: str, done: float) -> None:
        steps.append((step, done))
        announce(step)

    with ExitStack() as stack:
        try:
            charging = stack.enter_context(closing(ChargingSystem(clock, ports.charging, log=log)))
        except OSError as error:
            raise CellwardError(f"{error.strerror}. Choose another with --charging-port.") from None
        listener = stack.enter_context(listen(config.host, config.port, "--port"))
        with closing(Database(folder)) as database, waiting_page(listener, lambda: steps[-1]):
            with database.write() as session:
                set_rules(session, DEFAULT_DEPOT, {"time_zone": TIME_ZONE, "at_once": 6, "spares": 3})
                set_link(session, DEFAULT_DEPOT, {"url": charging.url})
                key = accounts.issue(session, "link", accounts.add_user(session, "demo", "admin").name, START)
            link = f"http://{config.host}:{listener.getsockname()[1]}/login/link?key={key}"
            announce(f"The depot's console is at {link}")
            past = _create_history(database, folder, begin)
        cloud = stack.enter_context(serving(config, clock, PLAN_ONLY_ON_REQUEST_S, listener, playback))
        depot = Depot(cloud, clock, [], link, charging, linked=True, playback=playback)
        depot.await_planner()  # otherwise its first round may run in mid-day, and propose the wrong night
        cloud.jobs.pause_planning()  # so could the round that a vehicle's first status triggers
        depot.vehicles = [
            stack.enter_context(closing(DemoVehicle(member, folder, cloud.broker, START, DAYS, past.get(member.id))))
            for member in FLEET
        ]
        yield depot
