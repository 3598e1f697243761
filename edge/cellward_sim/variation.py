"""OCV curves that differ from the data sheet's, as those of another maker's cell or an aged cell do."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from cellward_sim.chemistry import LFP, Chemistry

_SOC = np.unique(np.r_[np.linspace(0, 0.1, 21), np.linspace(0.1, 0.95, 86), np.linspace(0.95, 1, 21)].round(4))
GRAPHITE_FULL_SOC = 0.95  # up to here, all variation in LFP's OCV comes from the graphite anode
KNEE_SOC = 0.05
GRAPHITE_FRACTION = {"lfp": 1.0, "nmc": 0.6}  # the scale of that anode curve in each chemistry


def _volts(chemistry: Chemistry, socs: np.ndarray) -> np.ndarray:
    return np.array([chemistry.ocv_v(soc) for soc in socs])


def _with_curve(chemistry: Chemistry, volts: np.ndarray) -> Chemistry:
    rising = np.maximum.accumulate(volts) + 1e-4 * _SOC
    return replace(chemistry, soc=tuple(_SOC.tolist()), volts=tuple(rising.tolist()))


@lru_cache(maxsize=64)
def reshaped(chemistry: Chemistry, shift: float, offset_v: float) -> Chemistry:
    """Move the middle of the OCV curve by `shift` in SOC and by `offset_v`. Empty and full stay where they are."""
    if not shift and not offset_v:
        return chemistry
    bulge, inside = np.sin(np.pi * _SOC) ** 2, np.interp(_SOC, (0, 0.03, 0.9, 1), (0, 1, 1, 0))
    return _with_curve(chemistry, _volts(chemistry, _SOC - shift * bulge) + offset_v * inside)


@lru_cache(maxsize=64)
def with_longer_knee(chemistry: Chemistry, shift: float) -> Chemistry:
    """Lengthen the lower knee as a silicon anode does: the voltage at `KNEE_SOC` moves to about `shift` more SOC."""
    if not shift:
        return chemistry
    true_socs = _SOC + shift * (_SOC / KNEE_SOC) ** 0.6 * np.exp(0.6 * (1 - _SOC / KNEE_SOC) / 1.5) * (1 - _SOC)
    return _with_curve(chemistry, _volts(chemistry, np.interp(_SOC, true_socs, _SOC)))


@lru_cache(maxsize=64)
def without_lithium(chemistry: Chemistry, lost: float) -> Chemistry:
    """Return the OCV curve after a loss of lithium inventory, given as a fraction of the capacity when new.

    Both electrodes keep their capacity, but the anode is emptier at each state of the cathode.
    """
    if not lost:
        return chemistry

    def anode_v(filled: np.ndarray) -> np.ndarray:
        below_v = LFP.ocv_v(GRAPHITE_FULL_SOC) - _volts(LFP, np.minimum(filled, GRAPHITE_FULL_SOC))
        return np.asarray(GRAPHITE_FRACTION[chemistry.name] * below_v)

    filled = np.linspace(-0.05, 1.02 - lost, 1500)
    cathode_v = _volts(chemistry, filled + lost) + anode_v(filled + lost)
    volts = np.maximum.accumulate(cathode_v - anode_v(filled))
    empty, full = np.interp([chemistry.volts[0], chemistry.volts[-1]], volts, filled)
    return _with_curve(chemistry, np.interp(empty + (full - empty) * _SOC, filled, volts))
