"""Finding the SOCs, temperatures and currents at which the logs have too few data for the model to be trusted."""

from itertools import groupby

import numpy as np

from cellward.cell.tables import Array
from cellward_lab.fitting.fit import Fit

SOC_EDGES = np.linspace(0, 1, 11)
ENOUGH_ROWS, NEAR_K = 10, 7.0
LOADED_C_RATE, RELAXED_C_RATE = 0.2, 0.1
FLEET_RANGE_C = (0.0, 35.0)
PROBED_FRACTION = 0.5  # of a current limit; beyond about twice the tested current, power is guesswork


def row_counts(fit: Fit) -> dict[str, Array]:
    """For each kind of data, the number of sampled rows at each of the model's temperatures and each tenth of SOC."""
    rows, knots = fit.rows, np.array(fit.cell.temperature_c)
    c_rate, slow_c_rate = rows.current_a / fit.cell.capacity_ah, rows.lagged_a[:, 3] / fit.cell.capacity_ah
    relaxed, side = (
        (np.abs(c_rate) < RELAXED_C_RATE) & (np.abs(slow_c_rate) < RELAXED_C_RATE),
        rows.hysteresis[:, 1],
    )
    kinds = {
        "resting voltage after discharge": relaxed & (side < 0),
        "resting voltage after charge": relaxed & (side > 0),
        "discharge under load": c_rate > LOADED_C_RATE,
        "charge under load": c_rate < -LOADED_C_RATE,
    }
    near = np.abs(rows.temperature_c - knots[:, None]) <= NEAR_K
    tenths = rows.soc.clip(0, 1)
    return {
        kind: np.array([np.histogram(tenths[kept & row], SOC_EDGES)[0] for row in near]) for kind, kept in kinds.items()
    }


def _ranges(thin: tuple[bool, ...]) -> str:
    """The SOC ranges of the tenths that have too few rows, in words."""
    runs = ([tenth for tenth, _ in run] for is_thin, run in groupby(enumerate(thin), lambda pair: pair[1]) if is_thin)
    return "any SOC" if all(thin) else " and ".join(f"{10 * run[0]}–{10 * run[-1] + 10} %" for run in runs)


def coverage_warnings(fit: Fit) -> list[str]:
    cell, findings = fit.cell, []
    for kind, counts in row_counts(fit).items():
        by_gap: dict[tuple[bool, ...], list[str]] = {}
        for temperature_c, row in zip(cell.temperature_c, counts < ENOUGH_ROWS, strict=True):
            if row.any():
                by_gap.setdefault(tuple(row), []).append(f"{temperature_c:.0f}")
        if by_gap:
            places = "; ".join(
                f"{_ranges(gap)} at {', '.join(temperatures)} °C" for gap, temperatures in by_gap.items()
            )
            findings.append(f"Thin data on {kind}: {places}.")
    if cell.temperature_c[0] > FLEET_RANGE_C[0] or cell.temperature_c[-1] < FLEET_RANGE_C[1]:
        findings.append(
            f"The logs cover {cell.temperature_c[0]:g} to {cell.temperature_c[-1]:g} °C only. "
            "Outside that the interval widens, and in the cold the limits fall fast."
        )
    limits, currents_a = cell.limits, np.concatenate([run.current_a for run in fit.runs])
    for way, tested_a, limit_a in (
        ("discharge", currents_a.max(), limits.max_discharge_a),
        ("charge", -currents_a.min(), limits.max_charge_a),
    ):
        if tested_a < PROBED_FRACTION * limit_a:
            findings.append(
                f"The largest {way} current is {abs(tested_a):.3g} A of {limit_a:g} A allowed. "
                "Add harder pulses, or an SOP table."
            )
    return findings
