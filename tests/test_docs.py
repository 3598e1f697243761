import importlib
import re
import tomllib
from pathlib import Path
from typing import get_args

import pytest
import typer

import cellward as core
import cellward_lab as lab
from cellward import Sensors, Tuning
from cellward.calibration.abilities import Abilities
from cellward.cell.model import Limits
from cellward.cli import COMMANDS
from cellward.files.pack.mapping import LogColumn
from cellward.monitoring.settings import PackSettings, WarrantySettings
from cellward.mqtt import Broker, Tls
from cellward_cloud.config import CloudConfig, FeedSettings, WatchedFolder
from cellward_cloud.fleet.alerts import KINDS, AlertKind
from cellward_cloud.fleet.charging_links import LinkSettings
from cellward_cloud.fleet.depots import Rules
from cellward_cloud.fleet.set_aside import Kind
from cellward_cloud.imports.field_map import FieldMap
from cellward_cloud.notify.events import EventType
from cellward_cloud.notify.mail import MailServer
from cellward_edge.calibration.routine.machine import RECOVERY_TRIGGERS
from cellward_edge.calibration.routine.phases import PHASES
from cellward_edge.calibration.routine.run import Phase
from cellward_edge.gateway.config import AgentConfig, BusSettings
from cellward_edge.own_booking_rules import OwnRules
from cellward_edge.profile import J1939, CodePattern, CodeRules, Mapping, Profile
from cellward_edge.supervisor.interlocks import INTERLOCKS
from cellward_lab.sop.setup import Setup

ROOT = Path(__file__).parent.parent


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text()


def test_the_safety_page_has_every_interlock_and_phase_as_the_code_has_it():
    rows = [
        f"| {lock.name} | {lock.threshold} | {lock.delay_s:g} s | {lock.reaction.name.lower()} |" for lock in INTERLOCKS
    ]
    rows += [f"| {reason.name} | {reason.threshold} | 0 s | return |" for reason in RECOVERY_TRIGGERS]
    assert "\n".join(rows) + "\n\n" in page("safety")
    rows = [
        f"| `{phase}` | {one.deadline.text} | {one.proof} | {one.proof_within_s:g} s | {one.reaction.name.lower()} |"
        for phase, one in PHASES.items()
    ]
    assert "\n".join(rows) + "\n\n" in page("safety")
    assert set(PHASES) == set(Phase)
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


SETTINGS = {
    "integration": (Abilities, OwnRules, AgentConfig, BusSettings, Broker, Tls),
    "profiles": (Profile, PackSettings, Mapping, J1939, CodeRules, CodePattern, Limits, Sensors, Tuning),
    "full-charges": (LinkSettings,),
    "verdicts": (MailServer,),
    "replay": (LogColumn,),
    "operating": (Rules,),
    "deployment": (CloudConfig,),
    "exports": (WatchedFolder, FeedSettings, FieldMap, WarrantySettings),
    "lab": (Setup,),
}


@pytest.mark.parametrize("name", SETTINGS)
def test_every_setting_is_documented(name):
    keys = [key for settings in SETTINGS[name] for key in settings.model_fields]
    assert [key for key in keys if not re.search(rf"[`.]{key}[`.]|^{key} = ", page(name), re.MULTILINE)] == []


def test_every_public_name_webhook_and_kind_of_bad_message_is_documented():
    assert [name for name in (*core.__all__, *lab.__all__) if not re.search(rf"[`.]{name}\b", page("python"))] == []
    assert [name for name in (*get_args(EventType), *get_args(Kind)) if f"`{name}`" not in page("protocol")] == []


def test_every_kind_of_alert_has_a_title_and_is_documented():
    assert [kind for kind in get_args(AlertKind) if kind not in KINDS or f"`{kind}`" not in page("verdicts")] == []


def test_the_python_example_runs():
    names = {}
    exec(re.search(r"```python\n(.*?)```", page("python"), re.DOTALL)[1], names)
    assert 0.6 < names["later"].estimate().soc < 0.8


@pytest.mark.parametrize("name", ["integration", "profiles", "full-charges"])
def test_the_example_profiles_are_valid(name):
    assert Profile.model_validate(tomllib.loads(re.search(r"```toml\n(.*?)```", page(name), re.DOTALL)[1])).signals


def test_links_lead_to_files_and_headings():
    for path in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for name, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", path.read_text()):
            target = path.parent / name if name else path
            assert target.exists(), f"{path.name} links to {name}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", one).replace(" ", "-") for one in headings], (path, anchor)
