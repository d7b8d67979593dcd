"""Options from the declared inputs, and help that is grouped by question."""

from collections.abc import Callable
from functools import partial, reduce
from pathlib import Path
from typing import Any, get_args

import click

from ticodm.files.columns import parse_options
from ticodm.inputs.declaration import CHANGES, MAY_BE_FACTORS, OPTIONS, TYPES, choices, flag

_OTHERS = "The model and the run"


class ByQuestion(click.Command):
    declared = OPTIONS

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for each in self.get_params(ctx):
            option = self.declared.get(each.name or "")
            question = option.question if option else _OTHERS
            if record := each.get_help_record(ctx):
                sections.setdefault(question, []).append(record)
        for question, records in sections.items():
            with formatter.section(question):
                formatter.write_dl(records)


class ByChange(ByQuestion):
    declared = CHANGES


def input_options(*names: str) -> Callable[[Any], Any]:
    """Give a command the options of these inputs."""

    def decorate(command: Any) -> Any:
        for name in reversed(names):
            form: dict[str, Any] = {"help": OPTIONS[name].help} | _form(name)
            command = click.option(flag(name), **form)(command)
        return command

    return decorate


def change_options(command: Any) -> Any:
    """Give a command the options of a scenario."""
    for name, option in reversed(CHANGES.items()):
        form: dict[str, Any] = {"type": float, "metavar": "X"}
        if name == "factors":
            form = {"type": click.Choice(MAY_BE_FACTORS), "multiple": True, "metavar": "INPUT"}
        form = {"help": option.help} | (_form(name) if name in OPTIONS else form)
        command = click.option(f"--{name.replace('_', '-')}", **form)(command)
    return command


def run_options(draws: str, files: str) -> Callable[[Any], Any]:
    """Those of any command that draws tables, with its default `draws` and its first `files`."""
    options = [
        click.option(
            "--draws",
            type=int,
            metavar="N",
            help="Kept draws over all chains; 0 gives only the expected table.  "
            f"[default: {draws}]",
        ),
        click.option(
            "--seed", type=int, default=0, metavar="S", show_default=True, help="Random seed."
        ),
        click.option(
            "--cores",
            type=int,
            metavar="N",
            help="The most cores to use.  [default: all that are allowed]",
        ),
        click.option(
            "--out",
            type=click.Path(path_type=Path),
            required=True,
            metavar="DIR",
            help=f"Gets {files}, summary.json and report.html.",
        ),
    ]
    return lambda command: reduce(lambda own, option: option(own), reversed(options), command)


def _form(name: str) -> dict[str, Any]:
    option = OPTIONS[name]
    if option.entry:
        text = f"{option.help} May be repeated."
        parse = partial(_entries, name)
        return {"multiple": True, "metavar": option.entry, "callback": parse, "help": text}
    if option.reader:
        # The readers explain a missing file themselves, in the same form as any other bad input.
        return {"type": click.Path(path_type=Path), "metavar": "FILE"}
    if TYPES[name] is bool:
        return {"is_flag": True}
    if choices(name):
        return {"type": click.Choice(choices(name))}
    number = get_args(TYPES[name])[0]
    return {"type": number, "metavar": "N" if number is int else "X"}


def _entries(name: str, _: Any, __: Any, given: tuple[str, ...]) -> dict[str, Any] | None:
    """A repeated KEY=VALUE as a dictionary, or None if it is not given."""
    if name == "column":
        return parse_options(given) or None
    # A file's name may hold an equals sign, and so may a segment's.
    is_file = OPTIONS[name].reader is not None
    pairs = [each.partition("=") if is_file else each.rpartition("=") for each in given]
    if not all(map(all, pairs)) or len({key for key, _, _ in pairs}) < len(pairs):
        raise click.BadParameter(f"give it as {OPTIONS[name].entry}, once for each.")
    return {key.strip(): Path(value) if is_file else value for key, _, value in pairs} or None
