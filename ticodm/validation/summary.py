"""One row for each case, from the scores of its areas."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from math import isnan
from statistics import fmean, median

from ticodm.validation.gravity import FORMS
from ticodm.validation.held_out import CITY_LEFT_OUT, MODEL, Row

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
