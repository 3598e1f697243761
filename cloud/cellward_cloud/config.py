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
    """A folder from which telematics exports are imported automatically."""

    path: RelativePath
    """The folder, which is only read.

    A file is imported once it has not changed for 15 seconds, and again if it changes later.
    """
    vehicle: list[RelativePath] = []
    """The profile files of the vehicles in these exports. Without any, the depot's remembered profiles are used."""
    depot: str = "main"
    """The depot that new vehicles join."""


class FeedSettings(Strict):
    """A live feed of battery samples, as JSON messages from any MQTT broker."""

    host: str = Field(min_length=1)
    """The name or address of the feed's MQTT broker."""
    port: int = Field(8883, ge=1, le=65535)
    """The broker's TCP port."""
    tls: bool = True
    """Whether to connect with TLS. Set it to false for a plain connection."""
    ca: RelativePath | None = None
    """The certificate file of a private authority that signed the broker's certificate.

    By default the machine's own authorities are trusted.
    """
    username: str | None = None
    """The user name for the broker, if it needs a login."""
    password: str | None = Field(None, repr=False)
    """The password for the broker."""
    map: RelativePath
    """The field map that says how to read the messages.

    Give the path of a file, or one of the two that ship: `gbt32960`, for GB/T 32960 through EMQX, or `flespi`, for
    Teltonika's trackers.
    """
    topic: str | None = None
    """The MQTT topic to subscribe to. By default it is the field map's."""
    time_zone: Annotated[str, AfterValidator(_known_zone)] | None = None
    """The time zone of time stamps that name none, such as `Asia/Shanghai`. By default it is the depot's."""
    vehicle: list[RelativePath] = Field(min_length=1)
    """The profile files of the vehicles in this feed."""
    depot: str = "main"
    """The depot that new vehicles join."""


class CloudConfig(Strict):
    """The service's settings, from `--config FILE` or `CELLWARD_CONFIG`. Command-line flags override them."""

    data_dir: RelativePath = Path("cellward-data")
    """The folder for the SQLite database, which is used unless `database` is given."""
    database: str | None = None
    """The address of a PostgreSQL database to use in place of SQLite, like `postgresql://USER@HOST/NAME`.

    The password comes from `PGPASSWORD` or `~/.pgpass`.
    """
    host: str = "127.0.0.1"
    """The address on which the console and the API listen."""
    port: int = Field(8080, ge=0, le=65535)
    """The TCP port of the console and the API."""
    public_url: str | None = Field(None, pattern=r"^https?://[^/\s]+$")
    """The URL at which operators reach the console, without a path. With `https:`, cookies are marked secure."""
    trusted_proxies: list[str] = ["127.0.0.1", "::1"]
    """The addresses or networks of proxies whose `X-Forwarded-For` header is believed when limiting logins."""
    broker: Broker | None = None
    """The MQTT broker, with the same keys as in the agent's configuration. Without it, an embedded broker runs."""
    mqtt_port: int | None = Field(None, ge=0, le=65535)
    """The TCP port of the embedded broker. By default it is 1883, if that is free."""
    identities: RelativePath | None = None
    """The folder of the certificate authority, as made by `cellward identity init`.

    With it, only messages from enrolled vehicles are accepted.
    """
    ingest: bool = True
    """Whether `cellward cloud serve` also acts as an ingest worker, which stores the vehicles' messages."""
    metrics_host: str = "127.0.0.1"
    """The address on which `/metrics` and `/readyz` are served."""
    metrics_port: int | None = Field(None, ge=1, le=65535)
    """The TCP port for Prometheus's `/metrics`, and for `/readyz`, which checks the database and the broker.

    Without it, neither is served.
    """
    log_format: Literal["text", "json"] = "text"
    """The format of the service's log: `text`, or `json` with one line for each record."""
    detail_days: PositiveFloat = 35.0
    """The age in days at which single statuses are replaced by daily means."""
    keep_days: float = Field(5500.0, ge=500)
    """The age in days at which daily means, trips, alerts, past duties and bookings that never ran are deleted.

    Calibrations and the audit log are never deleted. The minimum is 500, because the forecast learns from the last 14
    months.
    """
    sample_days: float = Field(400.0, ge=14)
    """For how many days the samples of exports and feeds are kept. Older rows are refused on import."""
    watch: list[WatchedFolder] = []
    """Folders from which exports are imported automatically."""
    feeds: list[FeedSettings] = []
    """Live MQTT feeds of battery samples."""

    @property
    def place(self) -> Path | str:
        """Where the database is: PostgreSQL's address, or else the folder for SQLite."""
        return self.database or self.data_dir
