"""The cloud's configuration file."""

from pathlib import Path
from typing import Literal

from pydantic import Field, PositiveFloat

from cellward.files.settings import RelativePath, Strict
from cellward.mqtt import Broker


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

    @property
    def place(self) -> Path | str:
        return self.database or self.data_dir
