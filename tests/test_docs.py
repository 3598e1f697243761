import re
import tomllib
from pathlib import Path
from typing import get_args

import pytest

import cellward as core
import cellward_lab as lab
from cellward.cli import COMMANDS
from cellward_cloud.fleet.alerts import KINDS, AlertKind
from cellward_cloud.fleet.set_aside import Kind
from cellward_cloud.notify.events import EventType
from cellward_edge.calibration.routine.machine import RECOVERY_TRIGGERS
from cellward_edge.calibration.routine.phases import PHASES
from cellward_edge.calibration.routine.run import Phase
from cellward_edge.profile import Profile
from cellward_edge.supervisor.interlocks import INTERLOCKS
from tests import reference

ROOT = Path(__file__).parent.parent


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text()


def test_the_safety_page_has_every_interlock_and_phase_as_the_code_has_it():
    rows = [
        f"| {lock.name} | {lock.threshold} | {lock.delay_s:g} s | {lock.reaction.name.lower()} |" for lock in INTERLOCKS
    ]
    rows += [f"| {reason.name} | {reason.threshold} | 0 s | recover |" for reason in RECOVERY_TRIGGERS]
    assert "\n".join(rows) + "\n\n" in page("safety")
    rows = [
        f"| `{phase}` | {one.deadline.text} | {one.proof} | {one.proof_within_s:g} s | {one.reaction.name.lower()} |"
        for phase, one in PHASES.items()
    ]
    assert "\n".join(rows) + "\n\n" in page("safety")
    assert set(PHASES) == set(Phase)
    assert set(re.findall(r"--> (\w+)", page("safety"))) == set(Phase)


@pytest.mark.parametrize("name", reference.PAGES)
def test_a_generated_page_is_current_and_explains_everything(name):
    assert page(name) == reference.page_text(name), "run `make reference`"
    assert re.findall(r".*\|  \|$", page(name), re.MULTILINE) == []


def test_every_command_shows_its_help(cellward):
    assert [words for words, _ in reference.commands() if cellward(*words.split(), "--help")[0]] == []


def test_the_root_command_lists_its_commands_and_knows_its_version(cellward):
    assert all(name in cellward("--help")[1] for name in COMMANDS)
    assert re.fullmatch(r"cellward \d+\.\d+\.\d+\n", cellward("--version")[1])


def test_every_public_name_webhook_and_kind_of_bad_message_is_documented():
    assert [name for name in (*core.__all__, *lab.__all__) if not re.search(rf"[`.]{name}\b", page("python"))] == []
    assert [name for name in (*get_args(EventType), *get_args(Kind)) if f"`{name}`" not in page("protocol")] == []


def test_every_kind_of_alert_has_a_title_and_is_documented():
    assert [kind for kind in get_args(AlertKind) if kind not in KINDS or f"`{kind}`" not in page("verdicts")] == []


def test_the_python_example_runs():
    names = {}
    exec(re.search(r"```python\n(.*?)```", page("python"), re.DOTALL)[1], names)
    assert 0.6 < names["later"].estimate().soc < 0.8


@pytest.mark.parametrize("name", ["listening", "profiles"])
def test_the_example_profiles_are_valid(name):
    assert Profile.model_validate(tomllib.loads(re.search(r"```toml\n(.*?)```", page(name), re.DOTALL)[1])).signals
