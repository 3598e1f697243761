"""The cell model that the cloud has assigned: waiting for it, verifying it, trying it, and taking it into use."""

import math
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from cellward.cell import compressed
from cellward.cell.model import CellModel
from cellward.cell.pack import Pack
from cellward.errors import CellwardError
from cellward.estimation.estimator import Estimator
from cellward.estimation.signals.sample import Sample
from cellward.messages import ModelReference
from cellward.monitoring.settings import PackSettings
from cellward_edge.battery.model_trial import Score
from cellward_edge.battery.monitor import Monitor

SAME_CHEMISTRY_V = 0.15  # nickel-rich cells lie within this of each other, and LFP far from all of them
SAME_SIZE = 1.3  # the largest ratio between the capacities of two models of one cell
CHECKED_SOCS = np.linspace(0.2, 0.8, 7).tolist()


@dataclass
class Assignment:
    """The stored state of the model's assignment. A reference of None means the profile's own model."""

    wanted: ModelReference | None = None
    in_use: ModelReference | None = None
    refusal: str | None = None
    scores: list[Score] = field(default_factory=list)
    """Each pack's score in the trial of the wanted model."""
    failed: bool = False
    """Whether the wanted model has failed its trial. Any other refusal is reconsidered after a restart."""


def verify(cell: CellModel, settings: PackSettings) -> Pack:
    """Build the pack with this model. Raises unless it is of the profile's cell and the estimator runs on it."""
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
    """Holds the model in use and the one on trial. `packed` and `on_trial` are their compressed files."""

    def __init__(
        self, settings: PackSettings, assignment: Assignment, packed: bytes | None, on_trial: bytes | None = None
    ) -> None:
        self._settings, self.assignment = settings, assignment
        self._rival: Pack | None = None
        self.own = self.pack = settings.load()
        self.packed: bytes | None = None
        self.on_trial: bytes | None = None
        # The stored models are verified again, since the profile may have changed.
        if packed and assignment.in_use and compressed.digest(packed) == assignment.in_use.sha256:
            with suppress(CellwardError):
                self.pack, self.packed = verify(compressed.unpack(packed, self.own.cell), settings), packed
        assignment.in_use = assignment.in_use if self.packed else None
        assignment.refusal = assignment.refusal if assignment.failed else None
        if on_trial:
            self.offer(on_trial)
        if not self.on_trial:
            assignment.scores = []

    def want(self, reference: ModelReference | None) -> None:
        assignment = self.assignment
        if reference != assignment.wanted:
            assignment.wanted, assignment.refusal, assignment.failed = reference, None, False
            self._end_trial()

    @property
    def lacking(self) -> ModelReference | None:
        """The wanted model, while its file has yet to arrive."""
        assignment = self.assignment
        settled = self.on_trial or assignment.refusal or assignment.wanted == assignment.in_use
        return None if settled else assignment.wanted

    def offer(self, packed: bytes) -> None:
        """Take a compressed model from the cloud. If it is the wanted one, it goes on trial or is refused."""
        if (lacking := self.lacking) and compressed.digest(packed) == lacking.sha256:
            try:
                self._rival, self.on_trial = verify(compressed.unpack(packed, self.own.cell), self._settings), packed
            except CellwardError as error:
                self.assignment.refusal = f"Version {lacking.version} was refused: {error}."

    def follow(self, monitor: Monitor, may_switch: bool) -> bool:
        """Begin or end the trial in the monitor, or switch models. Returns whether the cloud should hear of it."""
        assignment, trials = self.assignment, monitor.trials
        if trials and not assignment.scores:
            monitor.trials = []
        elif self._rival and not trials:
            monitor.begin_trial(self._rival, assignment.scores)
        elif assignment.wanted and (failed := next((trial for trial in trials if trial.has_failed), None)):
            assignment.refusal = f"Version {assignment.wanted.version} was refused: {failed.objection}."
            assignment.failed, monitor.trials = True, []
            self._end_trial()
        elif may_switch and self._rival and not any(trial.objection for trial in trials):
            self._use(monitor, self._rival, self.on_trial)
        elif may_switch and assignment.in_use and assignment.wanted is None:
            self._use(monitor, self.own, None)
        else:
            return False
        return True

    def _use(self, monitor: Monitor, pack: Pack, packed: bytes | None) -> None:
        self.assignment.in_use, self.pack, self.packed = self.assignment.wanted, pack, packed
        monitor.switch(pack)
        self._end_trial()

    def _end_trial(self) -> None:
        self._rival, self.on_trial, self.assignment.scores = None, None, []
