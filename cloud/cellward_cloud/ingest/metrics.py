"""What an ingest worker counts, for Prometheus."""

from prometheus_client import Counter, Gauge, Histogram

MESSAGES = Counter("cellward_messages", "Batches from vehicles, by what became of them.", ["outcome"])
EVENTS = Counter("cellward_events_stored", "Events that were stored.")
INBOX = Gauge("cellward_inbox_messages", "Batches that wait in this worker.")
WRITE_SECONDS = Histogram("cellward_write_seconds", "The time to store a group of batches.")
