"""Cellward's core. What is exported here is the public Python API; see docs/python.md."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cellward.cell.model import CellModel, load_cell
    from cellward.cell.pack import Pack
    from cellward.errors import CellwardError
    from cellward.estimation.estimate import Estimate
    from cellward.estimation.estimator import Estimator
    from cellward.estimation.power.gains import Tuning
    from cellward.estimation.power.limits import PowerLimits
    from cellward.estimation.signals.sample import Sample, Sensors

__all__ = [
    "CellModel",
    "CellwardError",
    "Estimate",
    "Estimator",
    "Pack",
    "PowerLimits",
    "Sample",
    "Sensors",
    "Tuning",
    "load_cell",
]
_HOMES = ("errors", "cell.model", "cell.pack", "estimation.estimator")


def __getattr__(name: str) -> object:
    """Import a public name on first use, so that the command line starts without NumPy."""
    for home in _HOMES if name in __all__ else ():
        if found := getattr(import_module(f"cellward.{home}"), name, None):
            return found
    raise AttributeError(f"module 'cellward' has no attribute {name!r}")
