import importlib
import re
from pathlib import Path

import pytest
import typer

from cellward.calibration.abilities import Abilities
from cellward.cli import COMMANDS
from cellward_edge.calibrator import OwnRules
from cellward_edge.config import AgentConfig
from cellward_edge.profile import Profile
from cellward_edge.routine.interlocks import INTERLOCKS
from cellward_edge.routine.run import Phase

ROOT = Path(__file__).parent.parent


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text()


def test_the_safety_page_has_every_interlock_and_phase_as_the_code_has_it():
    rows = [
        f"| {lock.name} | {lock.threshold} | {lock.delay_s:g} s | {lock.reaction.name.lower()} |" for lock in INTERLOCKS
    ]
    assert "\n".join(rows) + "\n\n" in page("safety")
    assert set(re.findall(r"--> (\w+)", page("safety"))) == set(Phase)


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help_and_is_in_the_reference(cellward, name):
    command = typer.main.get_command(importlib.import_module(COMMANDS[name][0]).app)
    for words in [f"{name} {sub}" for sub in getattr(command, "commands", ())] or [name]:
        assert f"`cellward {words}`" in page("reference")
        assert cellward(*words.split(), "--help")[0] == 0


def test_the_root_command_lists_its_commands_and_knows_its_version(cellward):
    assert all(name in cellward("--help")[1] for name in COMMANDS)
    assert re.fullmatch(r"cellward \d+\.\d+\.\d+\n", cellward("--version")[1])


@pytest.mark.parametrize("settings", [Abilities, OwnRules, AgentConfig, Profile])
def test_every_setting_is_documented(settings):
    assert [key for key in settings.model_fields if not re.search(rf"[`\[\n]{key}\b", page("integration"))] == []


def test_the_python_example_runs():
    names = {}
    exec(re.search(r"```python\n(.*?)```", page("lab"), re.DOTALL)[1], names)
    assert 0.6 < names["later"].estimate().soc < 0.8


def test_links_lead_to_files():
    for path in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\(([^)#:]+)[#)]", path.read_text()):
            assert (path.parent / target).exists(), f"{path.name} links to {target}"
