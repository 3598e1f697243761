"""An ingest worker as a process of its own, which loads neither the planner's libraries nor the web's."""

import gc
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager

from cellward.errors import CellwardError
from cellward_cloud.config import CloudConfig
from cellward_cloud.ingest.log_worker import LogWorker
from cellward_cloud.ingest.worker import Worker
from cellward_cloud.service.metrics import serving_metrics
from cellward_cloud.storage.database import Database


@contextmanager
def ingesting(config: CloudConfig) -> Iterator[None]:
    if config.broker is None:
        raise CellwardError("A worker needs a broker that it shares. Give --broker, or [broker] in the configuration.")
    config.broker.require_reachable()
    with closing(Database(config.place)) as database, ExitStack() as stack:
        worker = Worker(database, config.broker, time.time, enrols=not config.identities, shared=True)
        stack.callback(worker.stop)
        gc.freeze()  # keeps the garbage collector from scanning the libraries' objects again for every group
        worker.start()
        stack.callback((log_worker := LogWorker(database, time.time)).stop)
        log_worker.start()
        if config.metrics_port:
            stack.enter_context(serving_metrics(config.metrics_host, config.metrics_port, database, [worker.link]))
        yield
