"""How a command on the service's machine finds its configuration and its database."""

from pathlib import Path
from typing import Annotated

import typer

from cellward.files.settings import read_settings
from cellward_cloud.config import CloudConfig
from cellward_cloud.storage.database import Database

ConfigFile = Annotated[
    Path | None, typer.Option("--config", envvar="CELLWARD_CONFIG", help="The cloud's TOML configuration.")
]
DataDir = Annotated[Path | None, typer.Option(help="Where SQLite keeps the data. Default: cellward-data.")]


def configure(path: Path | None, data_dir: Path | None, **flags: object) -> CloudConfig:
    """Read the configuration file, and override it with the flags that were given."""
    config = read_settings(path, CloudConfig) if path else CloudConfig()
    place = {"data_dir": data_dir, "database": None} if data_dir else {}
    return config.model_copy(update=place | {name: value for name, value in flags.items() if value is not None})


def opened(path: Path | None, data_dir: Path | None) -> Database:
    return Database(configure(path, data_dir).place)
