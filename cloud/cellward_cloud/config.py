"""The cloud's configuration file."""

from pathlib import Path
from typing import Annotated, Literal
from zoneinfo import available_timezones

from pydantic import AfterValidator, Field, PositiveFloat

from cellward.files.settings import RelativePath, Strict
from cellward.mqtt import Broker


def _known_zone(name: str) -> str:
    if name not in available_timezones():
        raise ValueError("is no time zone; name one like Asia/Shanghai")
    return name


class WatchedFolder(Strict):
    path: RelativePath
    vehicle: list[RelativePath] = []
    """Profiles."""
    depot: str = "main"


class FeedSettings(Strict):
    host: str = Field(min_length=1)
    port: int = Field(8883, ge=1, le=65535)
    tls: bool = True
    ca: RelativePath | None = None
    """By default the system's."""
    username: str | None = None
    password: str | None = Field(None, repr=False)
    map: RelativePath
    """A field map's file, or "gbt32960" or "flespi"."""
    topic: str | None = None
    """By default the field map's."""
    time_zone: Annotated[str, AfterValidator(_known_zone)] | None = None
    """Of times that state none. By default the depot's."""
    vehicle: list[RelativePath] = Field(min_length=1)
    depot: str = "main"


class CloudConfig(Strict):
    data_dir: RelativePath = Path("cellward-data")
    database: str | None = None
    """PostgreSQL's address. Without it, SQLite in `data_dir`."""
    host: str = "127.0.0.1"
    port: int = Field(8080, ge=0, le=65535)
    public_url: str | None = Field(None, pattern=r"^https?://[^/\s]+$")
    trusted_proxies: list[str] = ["127.0.0.1", "::1"]
    """Addresses or networks whose X-Forwarded-For is believed."""
    broker: Broker | None = None
    mqtt_port: int | None = Field(None, ge=0, le=65535)
    """Of the embedded broker."""
    identities: RelativePath | None = None
    """The folder of `cellward identity`. With it, only enrolled vehicles are heard."""
    ingest: bool = True
    metrics_host: str = "127.0.0.1"
    metrics_port: int | None = Field(None, ge=1, le=65535)
    log_format: Literal["text", "json"] = "text"
    detail_days: PositiveFloat = 35.0
    keep_days: float = Field(5500.0, ge=500)
    """The forecast learns from the last 14 months."""
    sample_days: float = Field(400.0, ge=14)
    """For which the samples of exports and feeds are kept."""
    watch: list[WatchedFolder] = []
    feeds: list[FeedSettings] = []

    @property
    def place(self) -> Path | str:
        return self.database or self.data_dir
