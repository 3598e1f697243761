"""The `cellward cloud` commands that run the service and look after its data."""

import logging
import signal
import time
from pathlib import Path
from threading import Event
from typing import Annotated

import typer
from pythonjsonlogger.json import JsonFormatter

from cellward.errors import CellwardError
from cellward.mqtt import Broker, is_loopback
from cellward_cloud.commands.options import ConfigFile, DataDir, configure
from cellward_cloud.config import CloudConfig
from cellward_cloud.identity import accounts, restoring
from cellward_cloud.storage import backup
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import Role

app = typer.Typer()
BrokerAddress = Annotated[str | None, typer.Option("--broker", help="An MQTT broker's HOST:PORT.")]
MetricsPort = Annotated[int | None, typer.Option(min=1, max=65535, help="The port for /metrics and /readyz.")]

log = logging.getLogger(__name__)


def _until_stopped(config: CloudConfig) -> Event:
    """Set up logging, and return an event that SIGINT and SIGTERM set."""
    handler, stopping = logging.StreamHandler(), Event()
    if config.log_format == "json":
        handler.setFormatter(JsonFormatter("%(levelname)s %(name)s %(message)s", timestamp=True))
        for name in ("cellward", "cellward_cloud"):
            logging.getLogger(name).setLevel(logging.INFO)
    logging.basicConfig(level=logging.WARNING, handlers=[handler], format="%(message)s")
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stopping.set())
    return stopping


@app.command()
def serve(
    port: Annotated[
        int | None, typer.Option(min=0, max=65535, help="The port of the console and the API. Default: 8080.")
    ] = None,
    host: Annotated[str | None, typer.Option(help="The address to listen on. Default: loopback.")] = None,
    data_dir: DataDir = None,
    broker: BrokerAddress = None,
    mqtt_port: Annotated[
        int | None,
        typer.Option(
            min=0,
            max=65535,
            help="The port of the embedded broker, which runs if no other is named. Default: 1883 if it is free.",
        ),
    ] = None,
    metrics_port: MetricsPort = None,
    config_file: ConfigFile = None,
) -> None:
    """Run the service until it is stopped: ingest, planning, the console and the API."""
    from cellward_cloud.service.server import serving  # scikit-learn is slow to import

    flags = {"port": port, "host": host, "mqtt_port": mqtt_port, "metrics_port": metrics_port}
    config = configure(config_file, data_dir, broker=broker and Broker.parse(broker), **flags)
    stopping = _until_stopped(config)
    with serving(config) as cloud:
        say = log.info if config.log_format == "json" else typer.echo
        say(f"Cellward is at {cloud.url}, with the MQTT broker at {cloud.broker}. Ctrl-C stops it.")
        if not is_loopback(config.host) and not cloud.url.startswith("https:"):
            log.warning("Passwords reach this address unencrypted. Put an HTTPS proxy in front, and set public_url.")
        with cloud.database.write() as session:
            key = None if accounts.has_admin(session) else accounts.invite(session, "", time.time())
        if key:
            say(f"Make the first account at {cloud.url}/login/invitation?key={key}")
        stopping.wait()


@app.command()
def ingest(
    data_dir: DataDir = None,
    broker: BrokerAddress = None,
    metrics_port: MetricsPort = None,
    config_file: ConfigFile = None,
) -> None:
    """Run an additional ingest worker until it is stopped."""
    from cellward_cloud.service.ingest_process import ingesting

    config = configure(config_file, data_dir, broker=broker and Broker.parse(broker))
    stopping = _until_stopped(config)
    # The metrics port in the file is that of `serve`, so only the flag counts here.
    with ingesting(config.model_copy(update={"metrics_port": metrics_port})):
        stopping.wait()


@app.command()
def invite(
    name: Annotated[str, typer.Argument(help="A user who has lost their password. Default: a new admin.")] = "",
    data_dir: DataDir = None,
    config_file: ConfigFile = None,
) -> None:
    """Print a one-time link on which a password is chosen."""
    config, now = configure(config_file, data_dir), time.time()
    with _existing(config.place) as database, database.write() as session:
        key = accounts.invite(session, name and accounts.find_user(session, name.lower()).name, now)
        accounts.audit(session, now, accounts.COMMAND_LINE, f"Invited {name or 'a new admin'}.")
    typer.echo(f"{config.public_url or f'http://127.0.0.1:{config.port}'}/login/invitation?key={key}")


@app.command()
def token(
    name: Annotated[str, typer.Argument(help="A name for the token, after whatever uses it.")],
    role: Annotated[Role, typer.Option(help="The token's role, which says what it may do.")] = "operator",
    data_dir: DataDir = None,
    config_file: ConfigFile = None,
) -> None:
    """Print a new API token."""
    with _existing(configure(config_file, data_dir).place) as database, database.write() as session:
        accounts.audit(session, time.time(), accounts.COMMAND_LINE, f"Made the {role} token {name}.")
        secret = accounts.issue(session, "token", name, time.time(), role)
    typer.echo(secret)


def _existing(place: Path | str) -> Database:
    """Open a database, but refuse to create a new SQLite one in a mistyped folder."""
    if isinstance(place, Path) and not (place / "cloud.db").exists():
        raise CellwardError(
            f"{place}: there is no cloud.db in it. Check --data-dir, or run `cellward cloud serve` first."
        )
    return Database(place)


@app.command("backup")
def back_up(
    file: Annotated[Path, typer.Argument(help="The file to write.")],
    data_dir: DataDir = None,
    config_file: ConfigFile = None,
) -> None:
    """Write a consistent copy of all the data. The service may go on running."""
    with _existing(configure(config_file, data_dir).place) as database:
        typer.echo(f"{file}: {backup.write_backup(database, file):,} rows from {database}.")


@app.command()
def restore(
    file: Annotated[Path, typer.Argument(help="The backup to load.")],
    data_dir: DataDir = None,
    config_file: ConfigFile = None,
) -> None:
    """Load a backup into an empty SQLite or PostgreSQL database."""
    with Database(configure(config_file, data_dir).place, revision=None) as database:
        count = backup.restore_backup(database, file, lambda session: restoring.hold_back(session, time.time()))
        typer.echo(
            f"{database}: {count:,} rows restored. Open bookings need approval again, and everyone is logged out."
        )
        typer.echo("Users and their passwords are as in the backup. Check them under Settings.")
        with database.read() as session:
            _list_held(restoring.held(session))


def _list_held(held: restoring.Held) -> None:
    for what, names in (("tokens", held.tokens), ("vehicles' certificates", held.vehicles)):
        if names:
            typer.echo(f"These {what} are held, since they may have been revoked after the backup: {', '.join(names)}.")
    typer.echo("Confirm them in Settings, or with `cellward cloud confirm`." if any(held) else "Nothing is held.")


@app.command()
def confirm(
    tokens: Annotated[
        list[str] | None, typer.Option("--token", help="Confirm the token of this name; repeatable.")
    ] = None,
    vehicles: Annotated[
        list[str] | None, typer.Option("--vehicle", help="Confirm this vehicle's certificate; repeatable.")
    ] = None,
    every: Annotated[bool, typer.Option("--all", help="Confirm all that are held.")] = False,
    data_dir: DataDir = None,
    config_file: ConfigFile = None,
) -> None:
    """List the tokens and certificates that a restore has held, or let them work again."""
    with _existing(configure(config_file, data_dir).place) as database, database.write() as session:
        if any(chosen := restoring.held(session) if every else restoring.Held(tokens or [], vehicles or [])):
            accounts.audit(session, time.time(), accounts.COMMAND_LINE, said := restoring.confirm(session, chosen))
            typer.echo(said)
        _list_held(restoring.held(session))


@app.command()
def move(
    to: Annotated[str, typer.Option(help="An empty PostgreSQL database, as postgresql://USER@HOST/NAME.")],
    data_dir: DataDir = None,
    config_file: ConfigFile = None,
) -> None:
    """Copy a trial's SQLite data to PostgreSQL. Stop the service first. The SQLite file stays as it is."""
    with _existing(configure(config_file, data_dir).data_dir) as source, Database(to, revision=None) as target:
        count = backup.load(target, backup.dump(source), source)
    typer.echo(f"{count:,} rows copied to {target}. Set `database` in the configuration to use it.")
