"""The state of a search for the state of power, which gives the next passes from those measured so far."""

import json
from pathlib import Path
from typing import Literal

from pydantic import ValidationError

from cellward.cell.sop import SopPoint, SopTable, Way
from cellward.errors import CellwardError, explain
from cellward.files.settings import Strict
from cellward.files.text import read_document, replacing
from cellward_lab.sop.pulse import Pulse
from cellward_lab.sop.setup import LEAST_POWER, Guess, Setup
from cellward_lab.sop.update import next_command_w, published_w, settled

FORMAT = 1
Test = Guess | Literal["search"]


class Pass(Strict):
    """One run from full to empty, with a pulse at each breakpoint.

    A breakpoint is an SOC at which power is measured.
    """

    test: Test
    """The conventional test that gives a guess, or "search" for an iteration of the search."""
    way: Way
    commands_w: list[float] = []
    """The power for each breakpoint of a search pass. Breakpoints past the end of the list proved unreachable."""
    pulses: list[Pulse] = []
    guessed_w: list[float] = []
    """The state of power that a guess's pass implies, for each of its pulses."""


class Search(Strict):
    """A search's setup and its passes so far. It is saved after each pass."""

    format: Literal[1] = 1
    setup: Setup
    bench: str
    """What the search runs on, in words."""
    passes: list[Pass] = []

    def of(self, test: Test, way: Way) -> list[Pass]:
        """The finished passes of this test in this direction."""
        return [done for done in self.passes if (done.test, done.way) == (test, way)]

    def histories(self, way: Way) -> list[list[Pulse]]:
        """Each breakpoint's pulses, oldest first."""
        passes = self.of("search", way)
        reached = len(passes[-1].pulses) if passes else 0
        return [[done.pulses[at] for done in passes if at < len(done.pulses)] for at in range(reached)]

    def has_converged(self, way: Way) -> bool:
        histories = self.histories(way)
        return bool(histories) and all(settled(self.setup, pulses[-1]) for pulses in histories)

    @property
    def converged(self) -> bool:
        return all(map(self.has_converged, self.setup.ways))

    @property
    def iterations(self) -> int:
        return max(len(self.of("search", way)) for way in self.setup.ways)

    def next_passes(self) -> list[Pass]:
        """The passes left of the guesses, or else of the present iteration. It is empty when the search is over."""
        setup = self.setup
        tests = dict.fromkeys(setup.compare if setup.guess_table else [setup.guess, *setup.compare])
        if guesses := [Pass(test=test, way=way) for test in tests for way in setup.ways if not self.of(test, way)]:
            return guesses
        counts = {way: len(self.of("search", way)) for way in setup.ways if not self.has_converged(way)}
        due = [way for way, count in counts.items() if count == min(counts.values()) < setup.max_iterations]
        return [Pass(test="search", way=way, commands_w=self._commands_w(way)) for way in due]

    def _commands_w(self, way: Way) -> list[float]:
        setup, rated_w = self.setup, self.setup.rated_w(way)
        wanted_w = [next_command_w(setup, pulses) for pulses in self.histories(way)]
        wanted_w = wanted_w or setup.table_guess_w(way) or self.of(setup.guess, way)[0].guessed_w
        return [float(f"{min(max(power_w, LEAST_POWER * rated_w), rated_w):.6g}") for power_w in wanted_w]

    def after(self, *done: Pass) -> "Search":
        """The search with these passes added. Only the latest iteration's pulses keep their traces."""
        ways = {one.way for one in done if one.test == "search"}
        earlier = [_without_traces(one) if one.way in ways else one for one in self.passes]
        later = [one if one.test == "search" else _without_traces(one) for one in done]
        return self.model_copy(update={"passes": earlier + later})

    def result_w(self, way: Way) -> dict[float, float]:
        """The state of power at each breakpoint for which one is known."""
        powers_w = {pulses[-1].soc: published_w(self.setup, pulses) for pulses in self.histories(way)}
        return {soc: float(f"{power_w:.5g}") for soc, power_w in powers_w.items() if power_w is not None}

    def table(self) -> SopTable | None:
        setup, found = self.setup, {way: self.result_w(way) for way in self.setup.ways}
        place = {"temperature_c": setup.temperature_c, "duration_s": setup.duration_s}
        points = [
            SopPoint.model_validate(place | {"soc": soc} | {f"{way}_power_w": found[way].get(soc) for way in found})
            for soc in setup.breakpoints
            if any(soc in powers_w for powers_w in found.values())
        ]
        return SopTable(points=points) if points else None

    def save(self, path: Path) -> None:
        with replacing(path) as file:
            file.write(self.model_dump_json() + "\n")


def _without_traces(done: Pass) -> Pass:
    return done.model_copy(update={"pulses": [pulse.model_copy(update={"trace": []}) for pulse in done.pulses]})


def load_search(path: Path) -> Search:
    try:
        content = json.loads(read_document(path))
        if isinstance(content, dict) and isinstance(content.get("format"), int) and content["format"] > FORMAT:
            raise CellwardError(f"{path}: format {content['format']} is from a later Cellward. Upgrade this one.")
        return Search.model_validate(content)
    except (ValueError, RecursionError) as error:
        cause = explain(error) if isinstance(error, ValidationError) else error
        raise CellwardError(f"{path}: not a saved search ({cause}). Move it away to start again.") from None
