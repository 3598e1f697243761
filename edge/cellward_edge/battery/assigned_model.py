"""The cell model that the cloud has assigned: waiting for it, verifying it, and knowing which one is in use."""

import math
from dataclasses import dataclass

import numpy as np

from cellward.cell import compressed
from cellward.cell.model import CellModel
from cellward.cell.pack import Pack
from cellward.errors import CellwardError
from cellward.estimation.estimator import Estimator
from cellward.estimation.signals.sample import Sample
from cellward.messages import ModelReference
from cellward_edge.profile import PackSettings

SAME_CHEMISTRY_V = 0.15  # nickel-rich cells lie within this of each other, and LFP far from all of them
SAME_SIZE = 1.3
CHECKED_SOCS = np.linspace(0.2, 0.8, 7).tolist()


@dataclass
class Assignment:
    """What is saved. None is the profile's own model."""

    wanted: ModelReference | None = None
    in_use: ModelReference | None = None
    refusal: str | None = None


def verify(cell: CellModel, settings: PackSettings) -> Pack:
    """The pack with this model, if it is of the profile's cell and the estimator runs on it."""
    own, pack = settings.load(), settings.load(cell)
    ours, theirs = own.cell.tables.at(25), cell.tables.at(25)
    if (apart_v := max(abs(ours.mean_ocv_v(z) - theirs.mean_ocv_v(z)) for z in CHECKED_SOCS)) > SAME_CHEMISTRY_V:
        raise CellwardError(f"its voltage lies {apart_v:.2f} V from that of the profile's cell")
    if settings.cell and not 1 / SAME_SIZE < cell.capacity_ah / own.cell.capacity_ah < SAME_SIZE:
        raise CellwardError(f"it has {cell.capacity_ah:.4g} Ah, and the profile's cell {own.cell.capacity_ah:.4g} Ah")
    try:
        estimator = Estimator(pack, initial_soc=0.5)
        for second in range(60):
            estimate = estimator.step(Sample(second, 0.0, pack.series * theirs.mean_ocv_v(0.5), 25.0))
        works = estimate.soc_low < 0.5 < estimate.soc_high and 0 < estimator.limits().discharge[10].power_w < math.inf
    except (ArithmeticError, ValueError):
        works = False
    if not works:
        raise CellwardError("the estimator gives no sound result with it")
    return pack


class AssignedModel:
    def __init__(self, settings: PackSettings, assignment: Assignment, packed: bytes | None) -> None:
        self._settings, self.assignment = settings, assignment
        self._ready: tuple[ModelReference, bytes, Pack] | None = None
        self.pack = settings.load()
        self.packed: bytes | None = None
        # The stored model is verified again, since the profile may have changed.
        wanted, assignment.wanted, assignment.in_use = assignment.wanted, assignment.in_use, None
        if packed:
            self.offer(packed)
            self.switch()
        assignment.wanted, assignment.refusal = wanted, None

    def want(self, reference: ModelReference | None) -> None:
        if reference != self.assignment.wanted:
            self.assignment.wanted, self.assignment.refusal, self._ready = reference, None, None

    @property
    def lacking(self) -> ModelReference | None:
        assignment = self.assignment
        return (
            None if self._ready or assignment.refusal or assignment.wanted == assignment.in_use else assignment.wanted
        )

    def offer(self, packed: bytes) -> None:
        if (lacking := self.lacking) and compressed.digest(packed) == lacking.sha256:
            try:
                self._ready = lacking, packed, verify(compressed.unpack(packed), self._settings)
            except CellwardError as error:
                self.assignment.refusal = f"Version {lacking.version} was refused: {error}."

    def switch(self) -> bool:
        """Take the wanted model into use, if it is at hand. True if `pack` has changed."""
        assignment = self.assignment
        if self._ready:
            (assignment.in_use, self.packed, self.pack), self._ready = self._ready, None
        elif assignment.in_use and assignment.wanted is None:
            assignment.in_use, self.packed, self.pack = None, None, self._settings.load()
        else:
            return False
        return True
