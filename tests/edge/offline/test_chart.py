import numpy as np

from cellward_edge.offline.chart import broken_at_gaps


def test_no_line_crosses_a_long_silence():
    times_s = np.array([*range(100), *range(103, 200), *range(900, 1000)], dtype=float)
    rows = broken_at_gaps(np.column_stack([times_s, np.ones_like(times_s)]))
    (gap,) = np.flatnonzero(np.isnan(rows[:, 1]))
    assert (rows[gap - 1, 0], rows[gap + 1, 0]) == (199, 900)
