"""The runs that a figure shows: their names in words, their looks, and some of their draws."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from ticodm.figures import style
from ticodm.models.harris_wilson.interaction import Interaction, make_interaction
from ticodm.posterior.posterior import StoredRun, open_run
from ticodm.support.arrays import Ints, Mask

_NOISES = {"low": "Low noise", "high": "High noise", "learned": "Learned noise"}

# Each kind of constraints, in words.
_KINDS = {
    "none": "no totals",
    "total": "grand total",
    "rows": "origin totals",
    "columns": "destination totals",
    "both": "both margins",
}
_INTENSITY_ONLY = ("ellam", "gaskin")  # models that draw no tables, and so take no constraints
_COLOURS = {
    "none": style.YELLOW,
    "total": style.ORANGE,
    "rows": style.VERMILION,
    "both": style.SKY,
    "both10": style.BLUE,
    "both20": style.GREEN,
    "ellam": style.GREY,
    "gaskin": style.PURPLE,
}
# by the noise, or else by the model
_MARKERS = {"low": "o", "high": "^", "learned": "s", "ipf": "P"}


@dataclass(frozen=True)
class ShownRun:
    """A posterior, and its labels in metrics.csv."""

    posterior: StoredRun
    model: str
    constraints: str
    intensity: str = ""
    noise: str = ""

    @classmethod
    def labelled(cls, path: Path, labels: Mapping[str, str]) -> Self:
        """Open a posterior file, and label it from its run's row of metrics.csv."""
        keys = ("model", "constraints", "intensity", "noise")
        return cls(open_run(path), *(labels[key] for key in keys))

    @property
    def series(self) -> str:
        """What its colour stands for: the constraints, or a model that takes none."""
        return self.model if self.model in _INTENSITY_ONLY else self.constraints

    @property
    def is_singly_constrained(self) -> bool:
        """Whether its intensity is scaled to the origin totals."""
        return self.intensity == "rows"

    @property
    def name(self) -> str:
        """The run in words, such as "harris-wilson, both margins, high noise"."""
        parts = [self.model, "" if self.series == self.model else in_words(self.constraints)]
        parts.append("singly constrained" if self.is_singly_constrained else "")
        return ", ".join(filter(None, [*parts, _NOISES.get(self.noise, "").lower()]))

    @cached_property
    def interaction(self) -> Interaction:
        """The spatial interaction model that the run's settings describe, if its model has one."""
        settings = self.posterior.summary["settings"]
        names = ("intensity", "noise", "beta_scale", "kappa", "delta")
        return make_interaction(self.posterior.problem, **{name: settings[name] for name in names})

    def spaced(self, count: int, *, shift: int = 0) -> Ints:
        """The numbers of up to `count` draws, spread evenly over all chains.

        Runs with one seed and one posterior share their draws; a `shift` each keeps all in view.
        """
        draws = self.posterior.draws
        return (np.linspace(0, draws, min(count, draws), False, dtype=np.int64) + shift) % draws

    def values(self, name: str, draws: Ints) -> NDArray[Any]:
        """(draw, ...): a variable at these draws, which are numbered chain after chain."""
        return np.concatenate(self.posterior.variable(name))[draws]

    def cells(self, name: str, draws: Ints, wanted: Mask) -> NDArray[np.float32]:
        """(draw, cell): the `wanted` cells of a variable at these draws, read a piece at a time."""
        selected = np.empty((len(draws), wanted.sum()), np.float32)
        places = wanted.cumsum().reshape(wanted.shape) - 1
        for window, values in self.posterior.pieces(name):
            kept = values[np.divmod(draws, values.shape[1])]
            selected[:, places[window][wanted[window]]] = kept[:, wanted[window]]
        return selected


@dataclass(frozen=True)
class CityRuns:
    """The runs of a city that a figure shows, with a colour and a marker for each."""

    runs: Sequence[ShownRun]
    title: str
    truth: Ints | None = None
    seed: int = 0

    def by_noise(self) -> dict[str, list[ShownRun]]:
        """The runs of each noise regime that has any, under its name in words."""
        groups = {name: [r for r in self.runs if r.noise == key] for key, name in _NOISES.items()}
        return {name: runs for name, runs in groups.items() if runs}

    @cached_property
    def _colours(self) -> dict[str, str]:
        """The colour of each series: its usual one, or else a spare one from the palette."""
        shown = list(dict.fromkeys(run.series for run in self.runs))
        taken = [_COLOURS[series] for series in shown if series in _COLOURS]
        spare = [colour for colour in style.PALETTE if colour not in taken] or [style.BLACK]
        others = [series for series in shown if series not in _COLOURS]
        return _COLOURS | {series: spare[k % len(spare)] for k, series in enumerate(others)}

    def colour(self, run: ShownRun) -> str:
        return self._colours[run.series]

    def points(self, run: ShownRun) -> dict[str, Any]:
        """Keywords of `plot`: the colour is the series, and the shape is the noise or the model."""
        colour = self.colour(run)
        face = "none" if run.is_singly_constrained else colour
        marker = _MARKERS.get(run.noise or run.model, "D")
        return {"marker": marker, "linestyle": "", "color": colour, "markerfacecolor": face}

    def add_key(self, figure: Figure, extras: Iterable[Line2D] = ()) -> None:
        """Add a legend of the runs' colours and markers to the right of the axes."""
        handles = {}
        for run in self.runs:
            label = in_words(run.series)
            handles[label] = Line2D([], [], color=self.colour(run), linewidth=6, label=label)
        for run in self.runs:
            label = _NOISES.get(run.noise, run.model).lower()
            handles[label] = key_point(label, marker=self.points(run)["marker"])
        if any(run.is_singly_constrained for run in self.runs):
            handles["hollow"] = key_point("hollow: singly\nconstrained intensity", mfc="none")
        title = "Colour: what is known"
        if any(run.model == "harris-wilson" for run in self.runs):
            title += "\nModel: harris-wilson unless named"
        figure.legend(handles=[*handles.values(), *extras], loc="outside right center", title=title)


def key_point(label: str, *, marker: str = "o", color: str = "0.25", **look: Any) -> Line2D:
    """A marker for a legend."""
    return Line2D([], [], linestyle="", marker=marker, color=color, label=label, **look)


def in_words(series: str) -> str:
    """Spell out a code of constraints: `both10` is "both margins + 10% of cells".

    Any other text, such as a model's name, is returned as it is.
    """
    match = re.fullmatch(rf"({'|'.join(_KINDS)})(\d*)(cells)?", series)
    if not match:
        return series
    kind, percent, has_known_cells = match.groups()
    if percent:
        return f"{_KINDS[kind]} + {percent}% of cells"
    if has_known_cells:
        return f"{_KINDS[kind]} + known cells"
    return _KINDS[kind]
