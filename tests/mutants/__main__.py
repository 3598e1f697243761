"""`make mutants`: remove each guard in turn, and see the fault campaign find a violation. All of it is simulated.

A guard's backups are removed with it. The same night is also run with only the backups removed, and must then be free
of that violation, which shows that the guard itself is what prevents it.
"""

import json
import multiprocessing
import sys
import tempfile
from functools import partial
from pathlib import Path

from cellward_depot.campaign.trial import Trial
from cellward_depot.cells import prepare_cells
from tests.mutants.hazards import HAZARDS
from tests.mutants.removal import REMOVALS, removed


def violations(cells, night, names):
    with removed(names):
        return Trial(night, cells).run().violations


def try_guard(cells, name):
    night, kind, covered_by = HAZARDS[name]
    with_it, without_it = (violations(cells, night, [*covered_by, *more]) for more in ([], [name]))
    caught = kind in without_it and kind not in with_it
    return {
        "name": name,
        "caught_by": kind if caught else None,
        "caught_alone": caught and not covered_by,
        "removed_with": list(covered_by),
        "detail": without_it[kind] if caught else f"with it {with_it}, without it {without_it}",
    }


def main(names):
    guards = []
    with tempfile.TemporaryDirectory() as folder:
        prepare_cells(Path(folder))
        with multiprocessing.get_context("fork").Pool() as pool:
            for guard in pool.imap(partial(try_guard, Path(folder)), names or REMOVALS):
                guards.append(guard)
                also = f" (and {', '.join(guard['removed_with'])})" * bool(guard["removed_with"])
                print(f"{guard['name']}{also}: {guard['caught_by'] or 'NOT CAUGHT'}, {guard['detail']}", flush=True)
    Path("build").mkdir(exist_ok=True)
    Path("build/mutants.json").write_text(json.dumps({"guards": guards}, indent=1) + "\n")
    caught = sum(bool(guard["caught_by"]) for guard in guards)
    alone = sum(guard["caught_alone"] for guard in guards)
    print(f"{caught} of {len(guards)} guards are shown to be needed, {alone} of them with no other guard removed.")
    return 0 if caught == len(guards) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
