"""The voltage as evidence, and what follows when no hypothesis explains it."""

import math

import numpy as np

from cellward.estimation.soc import states as x
from cellward.estimation.soc.belief import MOST_SLICES, OUTLIER_DEVIATIONS, UNLIKELY, Assumptions, Belief, adapted_noise
from cellward.estimation.soc.window import MeanVoltage

RESLICE_EVERY, LOST_AFTER = 4, 3  # windows
NOISE = (50.0, 1.0, 100.0)  # the windows over which its factor is learned, and the least and the most that it can be
MISFIT = 16.0  # that factor, when the voltage is usually four times as far off as the prior allows
FIRST_CYCLES, ANY_RESISTANCE = 1.5, 15.0
JUST_FULL, RELAXED_WITHIN_V = 0.04, 0.06  # of the nameplate, and below the foot of the top knee
WARMING_S = 3600.0


def is_misfit(belief: Belief) -> bool:
    """No curve that the prior allows explains the voltage."""
    return belief.voltage_noise > MISFIT and belief.cycles >= FIRST_CYCLES


def observe(assumed: Assumptions, belief: Belief, measured: MeanVoltage) -> None:
    if _on_the_top_knee(assumed, belief, measured):
        return
    _observe_steps(assumed, belief, measured)
    temperature_c = measured.load.temperature_c
    belief.warming_k = (temperature_c - (belief.lagged_c or temperature_c)) * math.exp(-measured.seconds / WARMING_S)
    belief.lagged_c = temperature_c - belief.warming_k
    if belief.voltage_noise > MISFIT and belief.cycles < FIRST_CYCLES:
        _start_with_any_resistance(assumed, belief)
    if belief.lost >= LOST_AFTER:
        belief.allow_uncounted_charge(UNLIKELY)
        belief.lost = 0

    bank, expected = belief.bank, assumed.voltage.predict(belief.bank, measured)
    likely = bank.weight > 0.01 * bank.weight.max()
    squared_deviations = bank.observe_nonlinear(expected.voltage, belief.voltage_noise * expected.noise_variance)
    unexplained = (squared_deviations > OUTLIER_DEVIATIONS**2) & (bank.mean[:, x.DEPTH] > JUST_FULL)
    belief.lost = belief.lost + 1 if unexplained[likely].all() else 0
    belief.voltage_noise = adapted_noise(belief.voltage_noise, float(bank.weight @ squared_deviations), *NOISE)
    belief.keep_soc_in_range()
    belief.windows += 1
    if belief.windows >= RESLICE_EVERY or len(bank.weight) > MOST_SLICES:
        belief.reslice()


def _on_the_top_knee(assumed: Assumptions, belief: Belief, measured: MeanVoltage) -> bool:
    """There a family's curve is wrong in the same way every day. The end of the charge says once what the knee shows.

    A cell creeps onto its knee in the taper, and sinks off it again with no charge flowing.
    """
    pack, load = assumed.pack, measured.load
    if not (pack.cell.chemistry and belief.ends_seen[1] and belief.expected(x.DEPTH) < JUST_FULL):
        return False
    foot_v = assumed.voltage.at(load.temperature_c).ocv.volts(np.array(pack.full_at - 2 * JUST_FULL))
    return bool(measured.mean_v > foot_v - RELAXED_WITHIN_V)


def _observe_steps(assumed: Assumptions, belief: Belief, measured: MeanVoltage) -> None:
    """How the voltage follows the current from row to row shows the fast resistance, wherever the SOC is."""
    bank, noise = belief.bank, assumed.noise
    model_ohm = assumed.voltage.fast_ohm(measured.load.temperature_c, belief.soc)
    if measured.step_error_ohm >= model_ohm:
        return
    row = x.UNIT[x.FAST_RESISTANCE] + x.UNIT[x.STEP_BIAS]
    row[x.WARM_RESISTANCE] = (measured.load.temperature_c - 25) / 20
    ratio, expected = measured.step_ohm / model_ohm, 1 + bank.mean @ row
    size = max(1.0, min(ratio, float(bank.weight @ expected)))
    variance = (noise.step_resistance * size) ** 2 + (measured.step_error_ohm / model_ohm) ** 2
    bank.observe(ratio - expected, row, variance)
    # A bias that large is no bias: the cell has aged, and its slower resistances with it.
    bias = belief.expected(x.STEP_BIAS)
    if not belief.aged and bias > noise.step_bias * assumed.prior.usual_resistance:
        belief.aged = True
        bank.covariance[:, x.RESISTANCES, x.RESISTANCES] += (2 * bias) ** 2 * x.RESISTANCE_CORRELATION


def _start_with_any_resistance(assumed: Assumptions, belief: Belief) -> None:
    """A few packs have many times the model's resistance. Every voltage until now was then misread."""
    belief.bank, belief.ends_seen = assumed.initial_bank(), (False, False)
    belief.bank.covariance[:, x.RESISTANCES, x.RESISTANCES] *= (ANY_RESISTANCE / assumed.prior.resistance) ** 2
    belief.voltage_noise, belief.cycles = 1.0, FIRST_CYCLES
