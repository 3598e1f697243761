"""`make fuzz`: each parser for ten minutes under a coverage-guided fuzzer, with 2 GB and 30 s for an input.

Name parsers to run only those. What fails is kept in `build/fuzz`, and the run then exits 1.
"""

import argparse
import hashlib
import os
import re
import subprocess
import sys
import traceback
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import atheris

FOLDER = Path("build/fuzz")
PARSERS = ("log", "pack_log", "sop_table", "trips", "calendar", "dbc", "recording", "vdv463")
CAPS = ("-rss_limit_mb=2048", "-timeout=30", "-max_len=8000")


def fuzz(name, seconds):
    """It goes on after a traceback, and keeps one input for each place that raised one."""
    with atheris.instrument_imports(include=["cellward", "cellward_edge", "cellward_cloud"]):
        from cellward.errors import CellwardError
        from tests.fuzz import parsers

    parse, corpus, given = getattr(parsers, name), FOLDER / name / "corpus", FOLDER / name / "input"
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(parsers.seeds()[parse]):
        (corpus / f"seed-{number}").write_bytes(seed.encode() if isinstance(seed, str) else seed)

    def once(data):
        given.write_bytes(data)
        try:
            parse(given)
        except CellwardError:
            pass
        except Exception as error:
            place = repr((type(error), traceback.extract_tb(error.__traceback__)[-1]))
            kept = FOLDER / name / f"crash-{hashlib.sha1(place.encode()).hexdigest()[:8]}"
            kept.write_bytes(data)
            kept.with_suffix(".txt").write_text(traceback.format_exc(), errors="replace")

    options = [*CAPS, f"-max_total_time={seconds}", f"-artifact_prefix={FOLDER / name}/", str(corpus)]
    atheris.Setup([sys.argv[0], *options], once)
    atheris.Fuzz()


def failures(name):
    return [path for kind in ("crash", "timeout", "oom") for path in (FOLDER / name).glob(f"{kind}-*")]


def is_clean(name, seconds):
    for path in failures(name):
        path.rename(FOLDER / name / "corpus" / path.name)
    command = [sys.executable, "-m", "tests.fuzz", name, "--seconds", str(seconds), "--here"]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    ended = re.search(r"Done \d+ runs.*", done.stderr)
    print(f"{name}: {ended[0] if ended else done.stderr[-1000:]}", *failures(name), sep="\n  ", flush=True)
    return bool(ended) and not failures(name)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=PARSERS)
    parser.add_argument("--seconds", type=int, default=600)
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    asked = parser.parse_args()
    if asked.here:
        fuzz(asked.names[0], asked.seconds)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        clean = list(pool.map(lambda name: is_clean(name, asked.seconds), asked.names))
    sys.exit(not all(clean))
