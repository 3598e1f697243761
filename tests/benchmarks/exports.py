"""Peak memory while an export of two vehicles is put in order, for ten months over one."""

import subprocess
import sys

MONTH_ROWS = 90_000
READ = """
import collections, pathlib, re, sys
from cellward.files.pack.log import PackLog
collections.deque(PackLog(pathlib.Path(sys.argv[1])).rows("a"), 0)
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def peak_kib(path, rows):
    with path.open("w") as file:
        file.write("vehicle,time,current,voltage,soc\n")
        for n in range(rows):
            file.write(
                f"{'ab'[n % 2]},{1_770_000_000 + 30 * (n // 2)},{n % 97},{600 - n % 97 / 10},{90 - n % 5000 / 100}\n"
            )
    return int(subprocess.run([sys.executable, "-c", READ, path], capture_output=True, check=True).stdout)


def measure(folder):
    one, ten = (peak_kib(folder / "export.csv", months * MONTH_ROWS) for months in (1, 10))
    return {"export_memory_10_over_1": ten / one}
