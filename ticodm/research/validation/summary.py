"""The validation's table, with a row for each case from the scores of its areas, and its figure."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from math import isnan
from statistics import fmean, median

import numpy as np
from matplotlib.figure import Figure

from ticodm.figures.style import BLUE, GREY, ORANGE, figure_style, new_figure
from ticodm.research.validation.held_out import CITY_LEFT_OUT, TO_MSOAS, WITH_LENGTH
from ticodm.research.validation.scoring import CHOSEN, FORMS, MODEL, ScoreRow

_LABELS = ("case", "left_out", "constraints", "inputs")  # the columns that identify a case
_MEDIANS = {"cpc": max, "srmse": min}  # and which of several is best
_MEANS = ("cp90_large", "cp90_free", "cp99_free", "crps", "cpc_loss", "length_ratio")
# The R package TDLM reports this for Kansas, with its decay tuned on that very table.
_PUBLISHED = {"kansas": {"cpc_tdlm": 0.856}}
# The mean over countries leaves out the two with a prior of their own size, and Kansas.
_NOT_IN_MEAN = ("england_wales", "usa", "kansas")
_MEAN_CASE = "mean of other sets"
_HINDSIGHT = "hindsight"  # the best score of any simple model, picked on the scored areas

# The label, colour and marker of each column that the figure shows.
_MARKS = {
    f"cpc_{CHOSEN}": ("Calibrated gravity model", ORANGE, "s"),
    "cpc": ("ticodm", BLUE, "o"),
    f"cpc_{_HINDSIGHT}": ("Best simple model in hindsight", "black", "|"),
}
# The figure's heading for each (left_out, inputs).
_GROUPS = {
    ("country", "polygons"): "Country left out",
    ("areas", "polygons"): "Areas left out",
    ("nothing", "polygons"): "Fitted on",
    (CITY_LEFT_OUT, TO_MSOAS): TO_MSOAS,
    (CITY_LEFT_OUT, WITH_LENGTH): "Other trips, given their mean length",
}
# The cases that the figure does not show under their own names.
_NAMES = {
    "usa": "US tracts",
    "us counties": "US tracts",
    "england_wales": "England and Wales",
    "districts": "England and Wales",
}


def summarise_scores(runs: Iterable[ScoreRow]) -> list[ScoreRow]:
    """A row for each case, and then rows for the means over the sets that were left out.

    CPC and SRMSE are medians over areas, and the rest are means. A rival's columns end in its name.
    """
    groups: dict[tuple[str, ...], dict[str, list[ScoreRow]]] = defaultdict(
        lambda: defaultdict(list)
    )
    for run in runs:
        groups[tuple(run[label] for label in _LABELS)][run["model"]].append(run)
    rows = [_case_row(labels, models) for labels, models in groups.items()]
    sets: dict[tuple[str, ...], list[ScoreRow]] = defaultdict(list)
    for row in rows:
        if row["left_out"] in ("country", CITY_LEFT_OUT) and row["case"] not in _NOT_IN_MEAN:
            sets[tuple(row[label] for label in _LABELS[1:])].append(row)
    return [*rows, *map(_mean_over_sets, sets.values())]


def _case_row(labels: Sequence[str], models: Mapping[str, Sequence[ScoreRow]]) -> ScoreRow:
    """One case's scores for every model, from each model's rows for the case's areas."""
    row: ScoreRow = dict(zip(_LABELS, labels, strict=True)) | {"areas": len(models[MODEL])}
    for model, runs in models.items():
        suffix = "" if model == MODEL else f"_{model}"
        row |= {name + suffix: value for name, value in _average_scores(runs).items()}
    for name, best in _MEDIANS.items():
        columns = [f"{name}_{rival}" for rival in (*FORMS, "ipf")]
        rival_scores = [row[column] for column in columns if column in row]
        if rival_scores:
            row[f"{name}_{_HINDSIGHT}"] = best(rival_scores)
    if "crps_poisson" in row:
        row["crps_gain"] = 1 - row["crps"] / row["crps_poisson"]
    return row | _PUBLISHED.get(row["case"], {})


def _mean_over_sets(rows: Sequence[ScoreRow]) -> ScoreRow:
    """One row with the mean of each score over the sets that have it."""
    names = dict.fromkeys(name for row in rows for name in row if isinstance(row[name], float))
    means = {name: fmean(row[name] for row in rows if name in row) for name in names}
    return rows[0] | means | {"case": _MEAN_CASE, "areas": sum(row["areas"] for row in rows)}


def _average_scores(runs: Sequence[ScoreRow]) -> dict[str, float]:
    """Each score's median or mean over one model's areas, skipping blanks and NaN."""
    averages = {}
    for name in (*_MEDIANS, *_MEANS):
        reported = (float(run[name]) for run in runs if run.get(name, "") != "")
        values = [value for value in reported if not isnan(value)]
        if values:
            averages[name] = median(values) if name in _MEDIANS else fmean(values)
    return averages


def accuracy_figure(rows: Sequence[ScoreRow]) -> Figure:
    """Plot each case with both margins: CPC beside the rivals', and the coverage of large flows."""
    shown = [
        row
        for group in _GROUPS
        for row in rows
        if (row["left_out"], row["inputs"], row["constraints"]) == (*group, "both")
        and row["case"] != _MEAN_CASE
    ]
    groups = [list(_GROUPS).index((row["left_out"], row["inputs"])) for row in shown]
    places = -(np.arange(len(shown)) + 1.4 * np.array(groups))
    with figure_style():
        figure = new_figure(8, 1.8 + 0.24 * len(shown))
        left, right = figure.subplots(1, 2, sharey=True, width_ratios=(3, 2))
        for column, (label, colour, marker) in _MARKS.items():
            values = [row.get(column, np.nan) for row in shown]
            left.plot(
                values,
                places,
                marker,
                color=colour,
                label=label,
                markersize=9 if marker == "|" else 5,
            )
        right.axvspan(0.85, 0.95, color=GREY, alpha=0.2, linewidth=0)
        right.plot([row.get("cp90_large", np.nan) for row in shown], places, "o", color=BLUE)
        names = [
            _NAMES.get(row["case"], row["case"].replace("_", " ").title().replace("Nyc", "NYC"))
            for row in shown
        ]
        left.set_yticks(places, names)
        for group in dict.fromkeys(groups):
            top = places[groups.index(group)] + 0.7
            title = list(_GROUPS.values())[group]
            left.text(
                -0.015, top, title, weight="bold", ha="right", transform=left.get_yaxis_transform()
            )
        left.set(
            xlabel="Common part of commuters\n(median over areas)", ylim=(places[-1] - 0.7, 1.3)
        )
        right.set(xlabel="Flows of 10 or more\nin their 90% interval", xlim=(None, 1))
        for axes in (left, right):
            axes.grid(axis="y", color=GREY, alpha=0.25)
        figure.legend(loc="outside lower center", ncols=3)
    return figure
