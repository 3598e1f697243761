"""`make reference`: the manual's pages on commands, settings and routes, and the protocol's schemas, from the code."""

import ast
import importlib
import inspect
import json
import tempfile
from itertools import groupby, pairwise
from pathlib import Path
from typing import Literal, get_args, get_origin

import typer
from pydantic import BaseModel

from cellward import Sensors, Tuning
from cellward.calibration.abilities import Abilities
from cellward.cell.model import Limits
from cellward.cli import COMMANDS
from cellward.files.pack.mapping import LogColumn
from cellward.monitoring.settings import PackSettings, WarrantySettings
from cellward.mqtt import Broker, Tls
from cellward_cloud.config import CloudConfig, FeedSettings, WatchedFolder
from cellward_cloud.fleet.charging_links import LinkSettings
from cellward_cloud.fleet.depots import Rules
from cellward_cloud.imports.field_map import FieldMap
from cellward_cloud.notify.mail import MailServer
from cellward_cloud.storage.database import Database
from cellward_edge.gateway.config import AgentConfig, BusSettings
from cellward_edge.own_booking_rules import OwnRules
from cellward_edge.profile import J1939, CodePattern, CodeRules, Mapping, Profile
from cellward_lab.sop.setup import Setup
from tests import schemas
from tests.cloud.web.site import Site, routes
from tests.services import ROOT

GENERATED = "<!-- The rest is generated from the code by `make reference`. -->\n"
# Each heading with its introduction, and its models by the table that holds their keys.
SETTINGS = {
    "A profile": (
        "`vehicle.toml` [describes a type of vehicle](profiles.md). For exports, it needs only `pack`. "
        "With `extends`, it needs no `dbc` and no `signals`.",
        {
            "": Profile,
            "pack": PackSettings,
            "pack.limits": Limits,
            "warranty": WarrantySettings,
            "calibration": Abilities,
            "sensors": Sensors,
            "tuning": Tuning,
            "j1939": J1939,
            "trouble_codes": CodeRules,
            "trouble_codes.bar[]": CodePattern,
        },
    ),
    "A mapping": ("Each entry of a profile's `[signals]` and `[commands]` has these keys.", {"": Mapping}),
    "A column of a log": ("Each entry of a profile's `[log]` has these keys.", {"": LogColumn}),
    "The agent": (
        "`agent.toml` configures [one gateway](listening.md).",
        {"": AgentConfig, "bus": BusSettings, "broker": Broker, "broker.tls": Tls, "own": OwnRules},
    ),
    "The service": (
        "`cloud.toml` configures [the service](deployment.md).",
        {"": CloudConfig, "watch[]": WatchedFolder, "feeds[]": FeedSettings},
    ),
    "A field map": ("A field map reads the messages of [a live feed](deployment.md#a-live-feed).", {"": FieldMap}),
    "A depot": ("Set these rules in the console, or with `cellward cloud depot`.", {"": Rules}),
    "A charging link": ("These are for a depot's [charging system](charging-system.md).", {"": LinkSettings}),
    "The mail server": ("Set these in the console, under **Settings, E-mail**.", {"": MailServer}),
    "An SOP search": ("These are the keys of the file that [`sop`](lab.md) takes as `--setup`.", {"": Setup}),
}


def row(*cells):
    return "| " + " | ".join(" ".join(str(cell).split()).replace("|", "\\|") for cell in cells) + " |"


def table(heads, rows):
    return "\n".join([row(*heads), "|---" * len(heads) + "|", *(row(*cells) for cells in rows)])


def commands():
    """Every command that can be run, with the words that call it."""
    for name, (module, _) in COMMANDS.items():
        command = typer.main.get_command(importlib.import_module(module).app)
        for word, own in getattr(command, "commands", {"": command}).items():
            yield f"{name} {word}".strip(), own


def option_row(option):
    names = option.opts + option.secondary_opts if option.opts[0].startswith("-") else [option.name.upper()]
    notes = ["Required."] * option.required + [f"Also from `{option.envvar}`."] * bool(option.envvar)
    if option.default and isinstance(option.default, str | int | float | Path) and option.default is not True:
        notes.append(f"Default: `{option.default}`.")
    annotation = option.type_descriptor.annotation
    if choices := get_origin(annotation) is Literal and get_args(annotation):
        notes.append(f"One of {', '.join(f'`{choice}`' for choice in choices)}.")
    return ", ".join(f"`{name}`" for name in names), " ".join([option.help or "", *notes])


def commands_text():
    parts = []
    for words, command in commands():
        options = [option_row(one) for one in command.params if not one.hidden]
        parts += [f"## cellward {words}", command.help, *[table(("Option", "Meaning"), options)] * bool(options)]
    return "\n\n".join(parts)


def meanings(model):
    """Each field's docstring, which Python does not keep."""
    found = {}
    for one in reversed([one for one in model.__mro__ if one.__module__.startswith("cellward")]):
        for field, after in pairwise(ast.parse(inspect.getsource(one)).body[0].body):
            if isinstance(field, ast.AnnAssign) and isinstance(after, ast.Expr):
                found[field.target.id] = after.value.value
    return found


def default_of(field, meaning):
    if field.is_required():
        return "" if "default" in meaning else "required"
    default = field.get_default(call_default_factory=True)
    is_shown = not isinstance(default, BaseModel) and default not in (None, "", [], {}, ())
    text = json.dumps(default, default=str) if is_shown else ""
    return f"`{text}`" if 0 < len(text) < 30 else ""


def settings_text():
    parts = []
    for heading, (introduction, models) in SETTINGS.items():
        rows = []
        for holder, model in models.items():
            said = meanings(model)
            for name, field in model.model_fields.items():
                key, meaning = f"{holder}.{name}" if holder else name, said.get(name, "")
                rows.append((f"`{key}`", default_of(field, meaning), meaning))
        parts += [f"## {heading}", introduction, table(("Key", "Default", "Meaning"), rows)]
    return "\n\n".join(parts)


def routes_text():
    with tempfile.TemporaryDirectory() as folder, Database(Path(folder)) as database:
        app = Site(database).app
        roles, paths = {(method, path): rules for method, path, rules in routes(app)}, app.openapi()["paths"]
    found = [
        (one["tags"][0], f"`{method.upper()} {path.removeprefix('/api/v1')}`", *roles[method.upper(), path], about)
        for path, methods in paths.items()
        for method, one in methods.items()
        if "tags" in one  # the API's description of itself has none
        for about in [one.get("description", "").partition("\n\n")[0]]
    ]
    by_tag = groupby(sorted(found, key=lambda one: one[0]), lambda one: one[0])
    return "\n\n".join(
        f"### {tag}\n\n" + table(("Route", "Least role", "Use"), [one[1:] for one in own]) for tag, own in by_tag
    )


PAGES = {"commands": commands_text, "settings": settings_text, "api": routes_text}


def page_text(name):
    """The page's own introduction stays."""
    introduction = (ROOT / "docs" / f"{name}.md").read_text().partition(GENERATED)[0]
    return f"{introduction}{GENERATED}\n{PAGES[name]()}\n"


if __name__ == "__main__":
    for name in PAGES:
        (ROOT / "docs" / f"{name}.md").write_text(page_text(name), "utf-8")
    for name in schemas.MESSAGES:
        (schemas.FOLDER / f"{name}.json").write_text(schemas.schema_text(name), "utf-8")
