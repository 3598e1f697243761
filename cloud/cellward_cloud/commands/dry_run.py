"""The `--dry-run` option, and printing the result of a command that has it."""

from typing import Annotated

import typer

DryRun = Annotated[bool, typer.Option("--dry-run", help="Show what would happen, and change nothing.")]


def print_result(lines: list[str], dry_run: bool) -> None:
    notice = ["This is a dry run, and nothing was changed."] if dry_run else []
    typer.echo("\n".join([*notice, *lines]))
