"""The filter's prediction step: coulomb counting over a window, and gap filling over a data gap."""

import math

import numpy as np

from cellward.estimation.signals.gaps import Gap
from cellward.estimation.soc import by_bms
from cellward.estimation.soc import states as x
from cellward.estimation.soc.belief import MOST_SLICES, SLICE_SPACING, Assumptions, Belief
from cellward.estimation.soc.window import CoulombCount

IDLE_S = 30.0  # the shortest window that can show the sensor's offset
STANDBY_LOAD_C = 0.004  # a parked bus draws about a kilowatt from 250 kWh
STEADY = 0.05  # a current is steady if its steps amount to less than this fraction of the window's charge
# The states that a window changes.
_MOVING = np.array([x.DEPTH, x.BMS_ERROR, x.REST_ERROR, x.LOAD_ERROR, x.BRANCH_ERROR])


def advance(assumed: Assumptions, belief: Belief, count: CoulombCount) -> None:
    """Move every hypothesis on by the counted charge, let its slow errors decay, and add the process noise."""
    bank, noise, prior, inflation = belief.bank, assumed.noise, assumed.prior, belief.count_noise
    belief.cycles += count.throughput
    days, unseen = min(365.0, count.elapsed_s / 86400), by_bms.unseen_discharge(assumed, belief)
    bms_kept = math.exp(-days / by_bms.memory_days(assumed, belief))
    rest_kept = math.exp(-abs(count.charge) / noise.rest_error_span - count.elapsed_s / noise.rest_error_s)
    load_kept = math.exp(-count.elapsed_s / noise.load_error_s)
    branch_kept = math.exp(-2 * abs(count.charge) / assumed.pack.cell.hysteresis_width)
    step = x.UNIT[_MOVING] * np.array([[1.0], [bms_kept], [rest_kept], [load_kept], [branch_kept]])
    step[:, x.OFFSET] -= unseen[_MOVING] * count.connected_s / 3600
    step[:, x.ASYMMETRY] -= unseen[_MOVING] * count.throughput
    bank.transform(_MOVING, step)
    bank.mean[:, x.DEPTH] += count.charge

    added = np.zeros(x.STATES)
    added[x.DEPTH] = inflation * noise.sampling**2 * count.squared_steps
    added[x.BMS_ERROR] = noise.bms_per_root_cycle**2 * count.throughput + noise.bms_per_root_day**2 * days
    added[x.BMS_ERROR] += prior.bms_error**2 * (1 - bms_kept**2)
    added[x.OFFSET] = inflation * noise.offset_c_per_root_day**2 * days
    added[x.REST_ERROR], added[x.LOAD_ERROR] = 1 - rest_kept**2, 1 - load_kept**2
    added[x.RESISTANCES] = noise.resistance_per_root_day**2 * days
    walked = inflation * (noise.count_per_root_cycle**2 * count.throughput + noise.count_per_root_day**2 * days)
    faded = prior.fade_per_root_cycle**2 * count.throughput + noise.fade_per_root_day**2 * days
    reshaped = noise.curve_per_root_cycle**2 * count.throughput
    aged = faded * assumed.ageing_covariance + reshaped * assumed.curve_covariance
    # While the voltage fits badly, the pack may be changing faster than age alone would change it.
    bank.covariance += np.diag(added) + walked * np.outer(unseen, unseen) + belief.voltage_noise**2 * aged
    _observe_idle_offset(assumed, belief, count)


def _observe_idle_offset(assumed: Assumptions, belief: Belief, count: CoulombCount) -> None:
    """Take a steady current that is within the sensor's specified offset as a measurement of that offset.

    A small real load looks the same, so this is done only while the offset is less certain than such a load is large.
    """
    hours, bank = count.connected_s / 3600, belief.bank
    idle = count.connected_s >= IDLE_S and count.throughput < assumed.sensors.current_offset_c * hours
    steady = count.squared_steps <= (STEADY * count.charge) ** 2
    if idle and steady and bank.covariance[:, x.OFFSET, x.OFFSET].min() > STANDBY_LOAD_C**2:
        bank.observe_state(x.OFFSET, count.charge / hours, STANDBY_LOAD_C)


def pass_gap(assumed: Assumptions, belief: Belief, gap: Gap) -> None:
    """Add the charge that probably flowed in a data gap, and allow for the chance that it was quite different."""
    bank, reversed_by = belief.bank, min(1.0, gap.deviation / assumed.pack.cell.hysteresis_width)
    bank.mean[:, x.DEPTH] += gap.charge
    bank.covariance[:, x.DEPTH, x.DEPTH] += gap.deviation**2
    bank.covariance[:, x.BRANCH_ERROR, x.BRANCH_ERROR] += reversed_by**2
    if gap.deviation > SLICE_SPACING or len(bank.weight) > MOST_SLICES:
        belief.reslice()
    if gap.reach > 2 * SLICE_SPACING:
        belief.allow_uncounted_charge(gap.probability or assumed.noise.gap_probability, gap.reach)
    belief.short_gap = gap.reach < 1
    belief.keep_soc_in_range()
    belief.bank.forget(x.UNSEEN_CURRENT, 0.0, x.UNSEEN_C_RATE)
