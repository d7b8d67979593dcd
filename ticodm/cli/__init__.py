"""The `ticodm` command. Each command imports the heavy libraries only when it runs."""

import gc
import warnings
from importlib import import_module
from typing import Any

import click

from ticodm import __version__
from ticodm.errors import TicodmError

# The commands in the order of the help. Each is the function of that name in commands.py.
COMMANDS = ("reconstruct", "forecast", "score", "export", "select-link", "init", "run")

# Exit statuses.
_BAD_INPUT = 2
_INTERRUPTED = 130


class _Commands(click.Group):
    """The group of commands. It loads them on demand, and shows errors without a traceback."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        return getattr(import_module("ticodm.cli.commands"), cmd_name.replace("-", "_"))

    def invoke(self, ctx: click.Context) -> Any:
        """Run the command. Bad input, a lack of memory or an interrupt ends it with one message."""
        gc.set_threshold(100_000)  # loading and compiling make many objects and little garbage
        try:
            with warnings.catch_warnings():
                warnings.showwarning = _show_warning
                return super().invoke(ctx)
        except TicodmError as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(_BAD_INPUT)
        except MemoryError:
            click.echo("Error: Out of memory. Use fewer cores or larger zones.", err=True)
            ctx.exit(_BAD_INPUT)
        except KeyboardInterrupt:
            click.echo("\nInterrupted. Run the same command again to resume.", err=True)
            ctx.exit(_INTERRUPTED)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Print a Python warning as a plain line, with no file name or line number."""
    click.secho(f"Warning: {message}", err=True, fg="yellow", bold=True)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="ticodm")
def main() -> None:
    """Reconstruct origin-destination matrices from their known totals.

    `ticodm COMMAND --help` gives the options of a command and an example.
    """
