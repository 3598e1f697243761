"""The errors that a user can correct. The command line prints them as one message, and exits with status 2."""

from pydantic import ValidationError

MAX_FAULTS_SHOWN = 5


class CellwardError(Exception):
    """A mistake in a file, a setting or the surroundings. The text says where, what and how to go on."""


def explain(error: ValidationError) -> str:
    """Pydantic's validation errors on one line, each with the key that it concerns."""
    faults = []
    # A misspelt key is also a missing one, and the misspelling is the more useful news.
    for fault in sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden"):
        key = ".".join(map(str, fault["loc"]))
        if fault["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
            faults.append(f'unknown key "{key}", check its spelling')
        elif fault["type"] == "missing":
            faults.append(f'"{key}" is missing')
        else:
            cause = fault["msg"].removeprefix("Value error, ")
            faults.append(f"{key}: {cause}" if key else cause)
    return "; ".join(faults[:MAX_FAULTS_SHOWN])
