"""One row for each case, from the scores of its areas."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from math import isnan
from statistics import fmean, median

import numpy as np
from matplotlib.figure import Figure

from ticodm.figures.style import BLUE, GREY, ORANGE, figure_style, new_figure
from ticodm.research.validation.held_out import CITY_LEFT_OUT, MODEL, TO_MSOAS, WITH_LENGTH, Row
from ticodm.research.validation.scoring import CHOSEN, FORMS

_LABELS = ("case", "left_out", "constraints", "inputs")
_MEDIANS = {"cpc": max, "srmse": min}  # and which of several is best
_MEANS = ("cp90_large", "cp90_free", "cp99_free", "crps", "cpc_loss", "length_ratio")
# The R package TDLM reports this for Kansas, with its decay tuned on that very table.
_PUBLISHED = {"kansas": {"cpc_tdlm": 0.856}}
# The mean over countries leaves out the two with a prior of their own size, and Kansas.
_NOT_IN_MEAN = ("england_wales", "usa", "kansas")
MEAN = "mean of other sets"
HINDSIGHT = "hindsight"  # the best score of any simple model, picked on the scored areas


def summarise(runs: Iterable[Row]) -> list[Row]:
    """Medians of CPC and SRMSE over areas, and means of the rest. A rival's end in its name."""
    groups: dict[tuple[str, ...], dict[str, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for run in runs:
        groups[tuple(run[label] for label in _LABELS)][run["model"]].append(run)
    rows = []
    for labels, models in groups.items():
        row: Row = dict(zip(_LABELS, labels, strict=True)) | {"areas": len(models[MODEL])}
        for model, own in models.items():
            suffix = "" if model == MODEL else f"_{model}"
            row |= {name + suffix: value for name, value in _scores(own).items()}
        for name, best in _MEDIANS.items():
            rivals = (f"{name}_{rival}" for rival in (*FORMS, "ipf"))
            if found := [row[rival] for rival in rivals if rival in row]:
                row[f"{name}_{HINDSIGHT}"] = best(found)
        if "crps_poisson" in row:
            row["crps_gain"] = 1 - row["crps"] / row["crps_poisson"]
        rows.append(row | _PUBLISHED.get(row["case"], {}))
    sets: dict[tuple[str, ...], list[Row]] = defaultdict(list)
    for row in rows:
        if row["left_out"] in ("country", CITY_LEFT_OUT) and row["case"] not in _NOT_IN_MEAN:
            sets[tuple(row[label] for label in _LABELS[1:])].append(row)
    return [*rows, *map(_mean, sets.values())]


def _mean(rows: Sequence[Row]) -> Row:
    """Each score is the mean over the sets that have it."""
    names = dict.fromkeys(name for row in rows for name in row if isinstance(row[name], float))
    means = {name: fmean(row[name] for row in rows if name in row) for name in names}
    return rows[0] | means | {"case": MEAN, "areas": sum(row["areas"] for row in rows)}


def _scores(runs: Sequence[Row]) -> dict[str, float]:
    found = {}
    for name in (*_MEDIANS, *_MEANS):
        given = (float(run[name]) for run in runs if run.get(name, "") != "")
        if values := [value for value in given if not isnan(value)]:
            found[name] = median(values) if name in _MEDIANS else fmean(values)
    return found


# The accuracy and coverage of the default model in each case with both margins and a map.

_MARKS = {
    f"cpc_{CHOSEN}": ("Calibrated gravity model", ORANGE, "s"),
    "cpc": ("ticodm", BLUE, "o"),
    f"cpc_{HINDSIGHT}": ("Best simple model in hindsight", "black", "|"),
}
_GROUPS = {
    ("country", "polygons"): "Country left out",
    ("areas", "polygons"): "Areas left out",
    ("nothing", "polygons"): "Fitted on",
    (CITY_LEFT_OUT, TO_MSOAS): TO_MSOAS,
    (CITY_LEFT_OUT, WITH_LENGTH): "Other trips, given their mean length",
}
_NAMES = {"usa": "US tracts", "us counties": "US tracts", "england_wales": "England and Wales"}
_NAMES |= {"districts": "England and Wales"}


def accuracy_figure(rows: Sequence[Row]) -> Figure:
    """CPC beside the rivals' on the left, and the coverage of large flows on the right."""
    shown = [
        row
        for group in _GROUPS
        for row in rows
        if (row["left_out"], row["inputs"], row["constraints"]) == (*group, "both")
        and row["case"] != MEAN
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
            top, title = places[groups.index(group)] + 0.7, list(_GROUPS.values())[group]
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
