"""The accuracy and coverage of the default model in each case with both margins and a map."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ticodm.figures.style import BLUE, GREY, ORANGE, figure_style, new_figure
from ticodm.validation.gravity import CHOSEN
from ticodm.validation.held_out import CITY_LEFT_OUT, Row
from ticodm.validation.other_trips import WITH_LENGTH
from ticodm.validation.small_zones import TO_MSOAS
from ticodm.validation.summary import HINDSIGHT, MEAN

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
