"""First guesses of the state of power, from each kind of conventional test."""

import math

from cellward.cell.model import CellModel
from cellward.estimation.estimator import Estimator
from cellward.estimation.signals.sample import Sample
from cellward_lab.sop.finding import FoundPulses
from cellward_lab.sop.pulse import limiting_power_w
from cellward_lab.sop.search import Pass
from cellward_lab.sop.setup import Setup

ESTIMATOR_HORIZONS_S = (2, 10, 30)


def _estimated_w(setup: Setup, planned: Pass, found: FoundPulses, cell: CellModel) -> list[float]:
    """The estimator's power limit just before each pulse, without the model's SOP table, which would bias it."""
    estimator = Estimator(cell.changed(limits=setup.limits, sop=None), initial_soc=1.0)
    powers_w = []
    for index, row in enumerate(found.rows[: found.rested_at[-1] + 1]):
        temperature_c = setup.temperature_c if math.isnan(row.temperature_c) else row.temperature_c
        estimator.step(Sample(row.time_s, row.current_a, row.voltage_v, temperature_c))
        if index in found.rested_at:
            powers_w.append(getattr(estimator.limits(), planned.way)[round(setup.duration_s)].power_w)
    return powers_w


def measured(setup: Setup, planned: Pass, found: FoundPulses, cell: CellModel | None) -> Pass:
    """Complete a planned pass with its pulses and, unless it is a search pass, the powers that its test implies."""
    if planned.test == "estimator" and cell:
        guessed_w = _estimated_w(setup, planned, found, cell)
    elif planned.test == "hppc":
        guessed_w = [limiting_power_w(setup, pulse, pulse.end_ohm, pulse.end_ohm) for pulse in found.pulses]
    else:
        guessed_w = [] if planned.test == "search" else [pulse.power_w for pulse in found.pulses]
    return planned.model_copy(update={"pulses": found.pulses, "guessed_w": guessed_w})
