"""Options from the declared inputs, and help that is grouped by question."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias, get_args

import click

from ticodm.files.columns import parse_options
from ticodm.inputs.declaration import CHANGES, MAY_BE_FACTORS, OPTIONS, TYPES, choices, flag

_OTHERS = "The model and the run"  # the heading of the options that are not inputs

Command: TypeAlias = Callable[..., Any]  # a command's function, as click's decorators take it


class ByQuestion(click.Command):
    """A command whose help groups its options under the question that each input answers."""

    declared = OPTIONS

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Write the options' help in sections, one for each question that they answer."""
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            option = self.declared.get(parameter.name or "")
            question = option.question if option else _OTHERS
            record = parameter.get_help_record(ctx)
            if record:
                sections.setdefault(question, []).append(record)
        for question, records in sections.items():
            with formatter.section(question):
                formatter.write_dl(records)


class ByChange(ByQuestion):
    """A command whose help groups the options of a scenario by the question that each answers."""

    declared = CHANGES


def input_options(*names: str) -> Callable[[Command], Command]:
    """A decorator that gives a command the options of these declared inputs."""

    def decorate(command: Command) -> Command:
        for name in reversed(names):
            form: dict[str, Any] = {"help": OPTIONS[name].help} | _click_settings(name)
            command = click.option(flag(name), **form)(command)
        return command

    return decorate


def change_options(command: Command) -> Command:
    """Give a command the options of a scenario."""
    for name, option in reversed(CHANGES.items()):
        if name in OPTIONS:
            form = _click_settings(name)
        elif name == "factors":
            form = {"type": click.Choice(MAY_BE_FACTORS), "multiple": True, "metavar": "INPUT"}
        else:
            form = {"type": float, "metavar": "X"}
        form.setdefault("help", option.help)
        command = click.option(f"--{name.replace('_', '-')}", **form)(command)
    return command


def run_options(draws: str, files: str) -> Callable[[Command], Command]:
    """A decorator that adds --draws, --seed, --cores and --out to a command that draws tables.

    For the help, `draws` describes the default and `files` lists the first files that it writes.
    """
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

    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _click_settings(name: str) -> dict[str, Any]:
    """The keyword arguments of `click.option` for a declared input, chosen by its type."""
    option = OPTIONS[name]
    if option.entry:
        text = f"{option.help} May be repeated."
        parse = partial(_parse_entries, name)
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


def _parse_entries(
    name: str, _: click.Context, __: click.Parameter, entries: tuple[str, ...]
) -> dict[str, Any] | None:
    """Click's callback for a repeated KEY=VALUE option: a dictionary, or None if it is absent."""
    if name == "column":
        return parse_options(entries) or None
    # A file's name may hold an equals sign, and so may a segment's.
    is_file = OPTIONS[name].reader is not None
    pairs = [entry.partition("=") if is_file else entry.rpartition("=") for entry in entries]
    if not all(map(all, pairs)) or len({key for key, _, _ in pairs}) < len(pairs):
        raise click.BadParameter(f"give it as {OPTIONS[name].entry}, once for each.")
    return {key.strip(): Path(value) if is_file else value for key, _, value in pairs} or None
