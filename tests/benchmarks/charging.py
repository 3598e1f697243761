"""What share of a core one link takes, when 1,000 vehicles are reported every 15 s, and all their figures move."""

import multiprocessing
import time
from contextlib import closing
from random import Random

from sqlalchemy import func, select

from cellward_cloud.charging.link import LinkContext
from cellward_cloud.charging.links import Links
from cellward_cloud.fleet.charging_links import set_link
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import Plug
from cellward_sim.charging_system import Charge, ChargingSystem
from tests.cloud.made_up_depot import populate
from tests.services import eventually

VEHICLES, EVERY_S, REPORTS = 1000, 15, 4


def charging_system(pipe):
    """In a process of its own, so that its work is not counted."""
    random = Random(0)
    with closing(ChargingSystem(time.time, every_s=1e6)) as system:
        pipe.send(system.url)
        while pipe.recv():
            system.plugged = {f"bus-{n}": Charge(50, 60, random.uniform(0, 8)) for n in range(VEHICLES)}
            system.inform()
        pipe.send(len(system.unconfirmed))


def measure(folder):
    pipe, theirs = multiprocessing.Pipe()
    multiprocessing.get_context("spawn").Process(target=charging_system, args=(theirs,), daemon=True).start()
    with closing(Database(folder)) as database:
        populate(database, VEHICLES)
        with database.write() as session:
            set_link(session, "main", {"url": pipe.recv()})

        def plugged():
            pipe.send(True)
            time.sleep(1)
            with database.read() as session:
                return session.scalar(select(func.count()).select_from(Plug)) == VEHICLES

        (links := Links(LinkContext(database, time.time, lambda: True))).start()
        try:
            eventually(plugged)
            began, began_s = time.monotonic(), time.process_time()
            for _ in range(REPORTS):
                pipe.send(True)
                time.sleep(EVERY_S)
            share = (time.process_time() - began_s) / (time.monotonic() - began)
            pipe.send(False)
            assert pipe.recv() == 0, "a link that confirms nothing would be cheap"
        finally:
            links.stop()
    return {"link_core_share": share}
