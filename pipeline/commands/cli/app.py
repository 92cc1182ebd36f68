"""The list of commands, and what becomes of their errors."""

import io
import sys
from collections.abc import Callable
from functools import wraps
from importlib import import_module
from typing import Annotated, Any

import typer

from standwise.common.errors import InputError

_COMMANDS = (
    "demo",
    "init",
    "stands",
    "plots",
    "check",
    "run",
    "query",
    "plan",
    "metrics",
    "crowns",
    "estimate",
    "validate",
    "classes",
    "plugin",
)

app = typer.Typer(
    name="standwise",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"standwise {version('standwise')}")
        raise typer.Exit


@app.callback()
def _start(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Stand maps with standard errors, from LiDAR or photogrammetry and field plots."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # Windows code pages lack some of our signs


def _plain_errors(command: Callable[..., None]) -> Callable[..., None]:
    """End a mistake in the input with its message and exit status 2."""

    @wraps(command)
    def guarded(**arguments: Any) -> None:
        try:
            command(**arguments)
        except InputError as error:
            typer.echo(f"Error: {error}", err=True)
            raise typer.Exit(2) from None

    return guarded


for _name in _COMMANDS:
    app.command(_name)(_plain_errors(import_module(f".{_name}", __package__).command))
