"""Updates the belief with a window's mean voltage, and recovers when no hypothesis explains that voltage."""

import math

import numpy as np

from cellward.estimation.soc import states as x
from cellward.estimation.soc.belief import MOST_SLICES, OUTLIER_DEVIATIONS, UNLIKELY, Assumptions, Belief, adapted_noise
from cellward.estimation.soc.window import MeanVoltage

RESLICE_EVERY = 4  # windows
LOST_AFTER = 3  # after this many unexplained windows in a row, every SOC is tried again
NOISE = (50.0, 1.0, 100.0)  # for `Belief.voltage_noise`: its memory in windows, its least and its most
MISFIT = 16.0  # `Belief.voltage_noise` when the voltage is usually four times as far off as the prior allows
FIRST_CYCLES = 1.5  # the throughput, in nameplate capacities, up to which the filter counts as just started
ANY_RESISTANCE = 15.0  # the standard deviation of an unknown resistance, as a ratio to the model's
JUST_FULL = 0.04  # the depth, in nameplate capacities, within which a pack may be on the top knee
RELAXED_WITHIN_V = 0.06  # how far below the foot of the top knee a full cell may relax
WARMING_S = 3600.0  # the time constant of `Belief.lagged_c`


def is_misfit(belief: Belief) -> bool:
    """Whether no OCV curve that the prior allows explains the voltage. This is the fault `model_mismatch`."""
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
    """Whether a pack without a lab model is at the steep top of its curve, where windows are ignored.

    A chemistry's mean curve is wrong there in the same way every day, so only the end of each charge is used. Also, a
    cell creeps up the knee during the taper, and sinks off it again with no charge flowing.
    """
    pack, load = assumed.pack, measured.load
    if not (pack.cell.chemistry and belief.ends_seen[1] and belief.expected(x.DEPTH) < JUST_FULL):
        return False
    foot_v = assumed.voltage.at(load.temperature_c).ocv.volts(np.array(pack.full_at - 2 * JUST_FULL))
    return bool(measured.mean_v > foot_v - RELAXED_WITHIN_V)


def _observe_steps(assumed: Assumptions, belief: Belief, measured: MeanVoltage) -> None:
    """Learn the fast resistance from how the voltage follows steps in the current, which does not depend on the SOC."""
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
    # So large a bias means that the cell has aged, and its slower resistances have probably grown too.
    bias = belief.expected(x.STEP_BIAS)
    if not belief.aged and bias > noise.step_bias * assumed.prior.usual_resistance:
        belief.aged = True
        bank.covariance[:, x.RESISTANCES, x.RESISTANCES] += (2 * bias) ** 2 * x.RESISTANCE_CORRELATION


def _start_with_any_resistance(assumed: Assumptions, belief: Belief) -> None:
    """Start again with a much wider prior on the resistance.

    A few packs have many times the model's resistance, and then every voltage so far has been misread.
    """
    belief.bank, belief.ends_seen = assumed.initial_bank(), (False, False)
    belief.bank.covariance[:, x.RESISTANCES, x.RESISTANCES] *= (ANY_RESISTANCE / assumed.prior.resistance) ** 2
    belief.voltage_noise, belief.cycles = 1.0, FIRST_CYCLES
