"""`make bench`: every figure is a ratio within this run. Name benchmarks to run only those."""

import json
import sys
import tempfile
from pathlib import Path

from tests.benchmarks import agent, charging, exports, imports, ingest, pages, planning, replay, retention, year

PARTS = replay, exports, imports, year, agent, planning, pages, ingest, charging, retention
BENCHMARKS = {part.__name__.rpartition(".")[2]: part.measure for part in PARTS}

if __name__ == "__main__":
    figures = {}
    for name in sys.argv[1:] or BENCHMARKS:
        with tempfile.TemporaryDirectory() as folder:
            for key, value in BENCHMARKS[name](Path(folder)).items():
                figures[key] = round(value, 3)
                print(f"{key:<32}{figures[key]}", flush=True)
    Path("build").mkdir(exist_ok=True)
    Path("build/bench.json").write_text(json.dumps(figures, indent=2) + "\n")
