"""Reading TOML settings files, and checking them against a pydantic model."""

import tomllib
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationError, ValidationInfo

from cellward.errors import CellwardError, explain
from cellward.files.text import read_document


class Strict(BaseModel):
    """A record in which a misspelt key or a NaN is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def _beside_its_file(path: Path, info: ValidationInfo) -> Path:
    """Resolve a relative path against the folder of the settings file that gives it."""
    return Path(info.context["folder"], path.expanduser()) if info.context else path


RelativePath = Annotated[Path, AfterValidator(_beside_its_file)]
Settings = TypeVar("Settings", bound=BaseModel)


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_document(path))
    except tomllib.TOMLDecodeError as error:
        raise CellwardError(f"{path}: not valid TOML: {error}.") from None
    except RecursionError:
        raise CellwardError(f"{path}: nested too deeply to be a settings file.") from None


def read_settings(path: Path, model: type[Settings]) -> Settings:
    return checked_settings(read_toml(path), path, model)


def checked_settings(given: dict[str, Any], path: Path, model: type[Settings]) -> Settings:
    """Validate settings that were read from `path`. An error names the file and the key."""
    try:
        return model.model_validate(given, context={"folder": path.parent})
    except ValidationError as error:
        raise CellwardError(f"{path}: {explain(error)}.") from None
