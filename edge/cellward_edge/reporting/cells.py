"""Tracks each cell's voltage to find odd cells, on a vehicle whose bus carries them all."""

import numpy as np

from cellward.messages import MAX_ODD_CELLS, OddCell
from cellward.units import DAY_S
from cellward_edge.battery.monitor import Monitor

OBSERVED_EVERY_S = 20.0


def observe_cells(monitor: Monitor, cells_v: dict[int, dict[int, float]]) -> None:
    for pack, by_number in cells_v.items():
        if monitor.readings.is_fresh("cell_min_v", pack):
            state, numbers = monitor.pack_states[pack], sorted(by_number)
            c_rate = monitor.readings.latest("current_a", pack) / monitor.pack.capacity_ah
            row = [monitor.estimates[pack].soc], [c_rate], [[by_number[number] for number in numbers]]
            state.cells.observe(int(state.clock_s // DAY_S), numbers, *map(np.array, row))


def odd_cells(monitor: Monitor) -> list[OddCell] | None:
    found = [cell for pack, state in enumerate(monitor.pack_states) for cell in state.cells.odd_cells(pack)]
    return found[:MAX_ODD_CELLS] or None
