"""Laboratory tests of one new simulated cell, which give the logs that a cell model is fitted to."""

from collections.abc import Iterator
from random import Random

from cellward.files.log import LogRow
from cellward_sim.cell import Cell
from cellward_sim.chemistry import Chemistry

CAPACITY_AH = 100.0
TEMPERATURES_C = (-15.0, 5.0, 25.0, 45.0)
NOISE_V = 0.0003

Step = tuple[float, float, int]  # C-rate, seconds per row, rows


def run_test(cell: Cell, temperature_c: float, steps: Iterator[Step], random: Random) -> list[LogRow]:
    """Run the steps and log them. A voltage limit ends a step, or the whole test in a discharge below 0.5 C."""
    rows = [LogRow(0.0, 0.0, cell.voltage_after_v(0, 0, temperature_c), temperature_c, cell.soc)]
    for c_rate, dt_s, count in steps:
        current_a = c_rate * cell.rated_ah
        for _ in range(count):
            ahead_v = cell.voltage_after_v(current_a, dt_s, temperature_c)
            if (c_rate > 0 and ahead_v < cell.chemistry.v_min) or (c_rate < 0 and ahead_v > cell.chemistry.v_max):
                if 0 < c_rate < 0.5:
                    return rows
                break
            voltage_v = cell.step(current_a, dt_s, temperature_c) + random.gauss(0, NOISE_V)
            rows.append(LogRow(rows[-1].time_s + dt_s, current_a, voltage_v, temperature_c, cell.soc))
    return rows


def drive_steps(random: Random) -> Iterator[Step]:
    """Yield an endless drive cycle of random pulses, a constant-current discharge and a rest."""
    while True:
        for _ in range(12):
            yield random.uniform(-1.2, 2.0), 1.0, random.randint(3, 20)
        yield 0.3, 20.0, 20
        yield 0.0, 2.0, 15
        yield 0.0, 60.0, random.choice((5, 60))


def lab_logs(chemistry: Chemistry, seed: int = 0) -> dict[str, list[LogRow]]:
    """Run each test at each temperature, and return the logs by name."""
    random, logs = Random(seed), {}
    for temperature_c in TEMPERATURES_C:
        tests: dict[str, tuple[float, Iterator[Step]]] = {
            "slow_discharge": (1.0, iter([(0.0, 60.0, 10), (1 / 30, 100.0, 2000)])),
            "slow_charge": (0.0, iter([(0.0, 60.0, 10), (-1 / 30, 100.0, 2000)])),
            "charge": (
                0.0,
                iter([*[(-0.4, 20.0, 60), (0.0, 60.0, 30)] * 8, (-0.1, 20, 99), (-0.02, 20, 99), (0, 60, 99)]),
            ),
            "drive": (1.0, drive_steps(random)),
        }
        for name, (soc, steps) in tests.items():
            cell = Cell(chemistry, CAPACITY_AH, soc, CAPACITY_AH, hysteresis=2 * soc - 1)
            logs[f"{name}_{temperature_c:.0f}c"] = run_test(cell, temperature_c, steps, random)
    return logs
