"""The `ticodm` command. Each command imports the heavy libraries only when it runs."""

import gc
import warnings
from importlib import import_module
from typing import Any

import click

from ticodm import __version__
from ticodm.errors import TicodmError

# Each command, and the module of this package that defines it under that name.
COMMANDS = {
    "reconstruct": "commands",
    "forecast": "commands",
    "score": "commands",
    "export": "commands",
    "init": "commands",
    "run": "commands",
}
BAD_INPUT, INTERRUPTED = 2, 130


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        return getattr(import_module(f"ticodm.cli.{COMMANDS[cmd_name]}"), cmd_name)

    def invoke(self, ctx: click.Context) -> Any:
        gc.set_threshold(100_000)  # loading and compiling make many objects and little garbage
        try:
            with warnings.catch_warnings():
                warnings.showwarning = _show_warning
                return super().invoke(ctx)
        except TicodmError as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(BAD_INPUT)
        except MemoryError:
            click.echo("Error: Out of memory. Use fewer cores or larger zones.", err=True)
            ctx.exit(BAD_INPUT)
        except KeyboardInterrupt:
            click.echo("\nInterrupted. Run the same command again to resume.", err=True)
            ctx.exit(INTERRUPTED)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.secho(f"Warning: {message}", err=True, fg="yellow", bold=True)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="ticodm")
def main() -> None:
    """Reconstruct origin-destination matrices from their known totals.

    `ticodm COMMAND --help` gives the options of a command and an example.
    """
