"""Describing a chemistry's family of OCV curves, as a mean curve and each member's displacement along the SOC axis."""

import csv
import os
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from cellward.cell.model import load_cell
from cellward.cell.prior import WARP_KNOTS
from cellward.cell.tables import Array
from cellward.estimation.soc.ocv import Ocv, continued

SOC = np.linspace(0, 1, 201)
LABELS = {"lfp": "lfp", "nickel": "nmc", "nmc": "nmc"}
# PyBaMM's parameter sets, whose cathodes and anodes are paired at random.
HALF_CELLS = {
    "nmc": (("Chen2020", "Mohtat2020", "Ecker2015", "Ai2020"), ("Chen2020", "Mohtat2020", "Ecker2015")),
    "lfp": (("Prada2013",), ("Mohtat2020", "Ecker2015")),
}
LIMITS_V = {"nmc": (2.9, 4.2), "lfp": (2.6, 3.6)}
# Vehicles end a charge at these rested voltages: the mean and its deviation.
FULL_V = {"nmc": (4.17, 0.05), "lfp": (3.6, 0.0)}
DRAWN_CELLS, WINDOWS_PER_CURVE = 12, 3
MOST_LITHIUM_LOST = 0.15
MISSING_KNEE = 0.03
FIT_ERROR_V, FIT_ERROR_SOC, FIT_WARP = 0.006, 0.004, 0.35


def measured_curves(path: Path) -> tuple[dict[str, list[Array]], str]:
    """Read each chemistry's OCV curves, and the credit for them.

    The table has the columns cell, chemistry, soc, ocv_v, source and licence.
    """
    points: defaultdict[tuple[str, str], list[tuple[float, float]]] = defaultdict(list)
    sources: dict[str, None] = {}
    with path.open(encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file):
            points[LABELS[row["chemistry"]], row["cell"]].append((float(row["soc"]), float(row["ocv_v"])))
            sources[f"{row['source']} ({row['licence']})"] = None
    curves: dict[str, list[Array]] = {chemistry: [] for chemistry in HALF_CELLS}
    for (chemistry, _), curve in points.items():
        curves[chemistry].append(continued(SOC, *np.array(curve).T))
    return curves, "; ".join(sources)


def _potential_v(parameter_set: str, electrode: str, stoichiometry: Array) -> Array:
    os.environ.setdefault("PYBAMM_DISABLE_TELEMETRY", "true")
    import pybamm  # an optional dependency, and slow to import

    values = pybamm.ParameterValues(parameter_set)
    potential = values[f"{electrode} electrode OCP [V]"](pybamm.Vector(stoichiometry))
    return np.asarray(values.process_symbol(potential).evaluate()).ravel()


def half_cell_curves(chemistry: str, random: np.random.Generator) -> list[Array]:
    """The OCV curves of cells made from two half cells, with a random anode size and loss of lithium."""
    (cathodes, anodes), full = HALF_CELLS[chemistry], np.linspace(0.0005, 0.9995, 2000)
    cathodes_v = [_potential_v(name, "Positive", full) for name in cathodes]
    anodes_v = [_potential_v(name, "Negative", full) for name in anodes]
    curves = []
    for number in range(DRAWN_CELLS):
        cathode_v, anode_v = cathodes_v[number % len(cathodes)], anodes_v[number % len(anodes)]
        lithium = 0.96 - random.uniform(0, MOST_LITHIUM_LOST)  # in capacities of the cathode
        at_the_top = full[np.argmax(cathode_v < LIMITS_V[chemistry][1] + 0.09)]
        anode_size = (0.96 - at_the_top) * random.uniform(1.1, 1.35)
        in_anode = np.linspace(0, lithium, 4000)
        volts = np.interp(lithium - in_anode, full, cathode_v) - np.interp(in_anode / anode_size, full, anode_v)
        volts = np.maximum.accumulate(volts)
        curves.append(_between(in_anode, volts, *LIMITS_V[chemistry]))
    return curves


def _between(charge: Array, volts: Array, empty_v: float, full_v: float) -> Array:
    """Resample a curve on `SOC`, so that it runs from `empty_v` to `full_v`."""
    empty, full = np.interp([empty_v, full_v], volts, charge)
    return np.asarray(np.interp(empty + (full - empty) * SOC, charge, volts))


def _down_to_empty(volts: Array, empty_v: float) -> Array:
    """Add a short knee to a curve that stops above it, as one does that was measured over a vehicle's window."""
    if volts[0] <= empty_v + 0.05:
        return volts
    return np.asarray(np.interp(SOC, np.r_[0, MISSING_KNEE + (1 - MISSING_KNEE) * SOC], np.r_[empty_v, volts]))


def _warp(mean: Ocv, member_v: Array, full_error: float) -> Array:
    """The SOC displacement at each of `WARP_KNOTS` that turns the mean curve into this member, up to an offset."""
    error_v = np.hypot(FIT_ERROR_V, FIT_ERROR_SOC * np.gradient(member_v, SOC))

    def socs(values: Array) -> Array:
        return np.asarray(np.cumsum(np.r_[0, np.diff(WARP_KNOTS) * np.exp(values[:-1])]))

    def misses(values: Array) -> Array:
        own_socs, shift_v = socs(values), values[-1]
        place = np.interp(SOC, np.r_[own_socs, own_socs[-1] + 1], np.r_[WARP_KNOTS, 2])
        fitted_v = mean.volts(place) + shift_v
        constraints = (own_socs[-1] - 1) / full_error, shift_v / FIT_ERROR_V
        return np.concatenate([(fitted_v - member_v) / error_v / 3, values[:-1] / FIT_WARP, constraints])

    return np.asarray(WARP_KNOTS - socs(least_squares(misses, np.zeros(len(WARP_KNOTS))).x))


def _aligned_mean(members_v: list[Array], full_error: float) -> Array:
    """The mean of curves whose features have been lined up at their mean places.

    A plain mean would turn LFP's step, which lies elsewhere in each cell, into a slope that no cell has.
    """
    central_v = min(members_v, key=lambda volts: np.abs(volts - np.array(members_v)).mean())
    warps = [_warp(Ocv(SOC, central_v), volts, full_error) for volts in members_v]
    places = (np.interp(SOC, WARP_KNOTS - np.mean(warps, axis=0), WARP_KNOTS - warp) for warp in warps)
    return np.asarray(
        np.mean([continued(place, SOC, volts) for place, volts in zip(places, members_v, strict=True)], axis=0)
    )


def families(ocv_table: Path) -> dict[str, dict[str, Any]]:
    """The fields of a `Prior` that describe each chemistry's curves."""
    (measured, credit), random, found = measured_curves(ocv_table), np.random.default_rng(0), {}
    for chemistry, curves in measured.items():
        cell, (usual_v, deviation_v) = load_cell(chemistry), FULL_V[chemistry]
        fitted, wide, members_v = cell.tables.at(25.0), np.linspace(0, 1.15, 461), []
        gap_v = float(np.median(fitted.columns[1][(fitted.soc > 0.1) & (fitted.soc < 0.9)]))
        curves = [*curves, np.interp(SOC, fitted.soc, fitted.branch_v(-1.0)) + gap_v]
        for curve_v in (*curves, *half_cell_curves(chemistry, random)):
            volts = np.maximum.accumulate(continued(wide, SOC, _down_to_empty(curve_v, LIMITS_V[chemistry][0])))
            tops_v = random.normal(usual_v, deviation_v, WINDOWS_PER_CURVE if deviation_v else 1)
            members_v += [_between(wide, volts, LIMITS_V[chemistry][0], top_v) for top_v in tops_v]
        # Only measured curves set the mean. The fitted cell has kinks and half cells are idealised, so they only widen
        # the family.
        mean_v = _aligned_mean(members_v[: len(measured[chemistry]) * len(tops_v)], FIT_ERROR_SOC + deviation_v)
        warps = [_warp(Ocv(SOC, mean_v), volts, FIT_ERROR_SOC + deviation_v) for volts in members_v]
        found[chemistry] = {
            "ocv_v": mean_v.round(4).tolist(),
            "hysteresis_v": round(gap_v, 4),
            "warps": np.round(warps, 3).tolist(),
            "credit": f"Derived from the curves of {credit}; and from the built-in cell. {cell.credit}",
        }
    return found
