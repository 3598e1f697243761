"""Smoothed least squares for tables over SOC and temperature, each multiplied by a known regressor."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from cellward.cell.tables import Array

KNEE = (0.1, 0.14)  # the SOCs between which the steep end of the curve gives way to its middle
CONSTRAINT_ROUNDS = 25
CONSTRAINT_STIFFNESS = 1e3  # times the mean diagonal of the normal equations


@dataclass(frozen=True)
class Surface:
    """One table, which cannot be negative, with the weights that smooth it.

    The weights penalise the squares of its second differences (`curvature_`), of its first differences (`slope_`) and
    of its values (`shrink`).
    """

    soc: Array
    """The table's knots along the SOC."""
    curvature_soc: float
    curvature_temperature: float
    slope_soc: float = 0.0
    slope_temperature: float = 0.0
    shrink: float = 1e-9
    near_empty: float = 1.0
    """The fraction of the smoothing over temperature that is left near empty."""


def interpolation_matrix(values: Array, knots: Array) -> sparse.csr_array:
    """The matrix that interpolates linearly from `knots` to `values`, holding the ends."""
    count = len(values)
    if len(knots) == 1:
        return sparse.csr_array(np.ones((count, 1)))
    upper = np.searchsorted(knots, values).clip(1, len(knots) - 1)
    fraction = ((values - knots[upper - 1]) / (knots[upper] - knots[upper - 1])).clip(0, 1)
    data, columns = np.column_stack([1 - fraction, fraction]), np.column_stack([upper - 1, upper])
    return sparse.csr_array((data.ravel(), columns.ravel(), np.arange(count + 1) * 2), (count, len(knots)))


def _curvatures(knots: Array) -> Array:
    """Each knot's distance from the straight line through its neighbours."""
    curvatures = np.zeros((max(0, len(knots) - 2), len(knots)))
    for row in range(len(curvatures)):
        fraction = (knots[row + 1] - knots[row]) / (knots[row + 2] - knots[row])
        curvatures[row, row : row + 3] = fraction - 1, 1, -fraction
    return curvatures


class Problem:
    """A constrained least-squares problem whose unknowns are the values of several tables."""

    def __init__(self, surfaces: Sequence[Surface], temperatures_c: Array, least_slope: float | None = None) -> None:
        """With `least_slope`, the sum and the difference of the first two surfaces must rise with SOC."""
        self.surfaces, self.temperatures_c = surfaces, temperatures_c
        self._penalty = linalg.block_diag(*map(self._smoothing, surfaces))
        size = len(self._penalty)
        constraints, floors = [np.eye(size)], [np.zeros(size)]
        if least_slope is not None:
            soc = surfaces[0].soc
            rises = np.kron(np.eye(len(temperatures_c)), np.diff(np.eye(len(soc)), axis=0))
            rest = np.zeros((len(rises), size - 2 * rises.shape[1]))
            constraints += [np.hstack([rises, sign * rises, rest]) for sign in (1, -1)]
            floors += [np.tile(least_slope * np.diff(soc), 2 * len(temperatures_c))]
        self._constraints, self._floors = sparse.csr_array(np.vstack(constraints)), np.concatenate(floors)
        self._active = np.zeros(len(self._floors), bool)

    def _smoothing(self, surface: Surface) -> Array:
        same_t, same_z = np.eye(len(self.temperatures_c)), np.eye(len(surface.soc))
        # Cold moves the knee sideways, which changes the voltage there far more than anywhere else.
        between = np.interp(surface.soc, KNEE, (0, 1))
        tied = np.diag(surface.near_empty ** ((1 - between) / 2))
        terms = (
            (surface.curvature_soc, np.kron(same_t, _curvatures(surface.soc))),
            (surface.curvature_temperature, np.kron(_curvatures(self.temperatures_c), tied)),
            (surface.slope_soc, np.kron(same_t, np.diff(same_z, axis=0))),
            (surface.slope_temperature, np.kron(np.diff(same_t, axis=0), tied)),
            (surface.shrink, np.kron(same_t, same_z)),
        )
        return np.sum([weight * term.T @ term for weight, term in terms], axis=0)  # type: ignore[no-any-return]

    def design(self, soc: Array, temperature_c: Array, regressors: Sequence[Array]) -> sparse.csr_array:
        """The design matrix: each table, interpolated at each row's SOC and temperature, times its regressor."""
        across = interpolation_matrix(temperature_c, self.temperatures_c)
        t_weights, t_columns = across.data.reshape(len(soc), -1, 1), across.indices.reshape(len(soc), -1, 1)
        data, columns, first = [], [], 0
        for surface, regressor in zip(self.surfaces, regressors, strict=True):
            along = interpolation_matrix(soc, surface.soc)
            z_weights, z_columns = along.data.reshape(-1, 1, 2), along.indices.reshape(-1, 1, 2)
            data.append((t_weights * z_weights).reshape(len(soc), -1) * regressor[:, None])
            columns.append((first + t_columns * len(surface.soc) + z_columns).reshape(len(soc), -1))
            first += len(surface.soc) * len(self.temperatures_c)
        values = np.hstack(data)
        starts = np.arange(len(soc) + 1) * values.shape[1]
        return sparse.csr_array((values.ravel(), np.hstack(columns).ravel(), starts), (len(soc), first))

    @staticmethod
    def normal(design: sparse.csr_array, target: Array, weight: Array) -> tuple[Array, Array]:
        """The weighted normal equations: their matrix and their right-hand side."""
        weighted = sparse.csr_array(sparse.diags_array(weight) @ design)
        return (weighted.T @ design).toarray(), weighted.T @ target

    def solve(self, gram: Array, moment: Array, rounds: int = CONSTRAINT_ROUNDS) -> Array:
        """Solve by an active-set method, starting from the last call's set, since successive problems are alike."""
        system = gram + self._penalty
        stiffness = CONSTRAINT_STIFFNESS * float(np.mean(np.diag(system)))
        for _ in range(rounds):
            active, floors = self._constraints[self._active], self._floors[self._active]
            factor = linalg.cho_factor(system + stiffness * (active.T @ active).toarray(), check_finite=False)
            values: Array = linalg.cho_solve(factor, moment + stiffness * (active.T @ floors), check_finite=False)
            violated = np.asarray(self._constraints @ values) < self._floors
            if (violated == self._active).all():
                break
            self._active = violated
        return values

    def tables(self, values: Array, soc: Array) -> list[Array]:
        """Split a solution into its tables, each on the common axis `soc` and with a row for each temperature."""
        ends = np.cumsum([len(surface.soc) * len(self.temperatures_c) for surface in self.surfaces])
        return [
            part.reshape(len(self.temperatures_c), -1) @ interpolation_matrix(soc, surface.soc).toarray().T
            for surface, part in zip(self.surfaces, np.split(values, ends[:-1]), strict=True)
        ]
