"""The workflow's steps that score the default model on tables that its prior was not fitted on.

Each writes its scores to the CSV file `table`. `shipped` is the prior, `national` is the files that
`read_nation` takes, and `decays` passes calibrated gravity curves from one step to another.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from pydantic import TypeAdapter

from ticodm.errors import InputError
from ticodm.figures.style import save_figure
from ticodm.geography.area import straight_costs
from ticodm.inputs.reading import read_input
from ticodm.models.overdispersed.prior.fitted import load_prior
from ticodm.posterior.problem_format import load_problem
from ticodm.research.fitting.districts import read_nation
from ticodm.research.fitting.true_tables import read_set, read_trips
from ticodm.research.steps.priors import folders_of, read_lsoa_tables, read_sets
from ticodm.research.validation.arterials import CORRIDORS, arterial_rows
from ticodm.research.validation.census_town import CensusTown, town_rows
from ticodm.research.validation.counts import NETWORKS, TntpCase, network_rows
from ticodm.research.validation.held_out import (
    STREETS,
    TO_LSOAS,
    compare_models,
    country_rows,
    county_rows,
    district_rows,
    fitted_curves,
    national_rows,
    river_rows,
    small_zone_rows,
    trip_rows,
)
from ticodm.research.validation.layered_counts import REGIONS, layered_rows
from ticodm.research.validation.open_districts import open_area_rows, summarise_open_areas
from ticodm.research.validation.real_counts import RealCase, region_rows
from ticodm.research.validation.scoring import MODEL, Curves, DeterrenceCurve
from ticodm.research.validation.summary import accuracy_figure, summarise_scores
from ticodm.study.config.schema import split_constraints
from ticodm.study.intermediates import Row, read_rows, write_rows
from ticodm.study.steps.problems import constrained


def score_open_areas(
    *, shipped: Path, published: Path, districts: Path, table: Path, **national: Path
) -> None:
    """Score the held-out districts as open areas: each in `districts`, and all in `table`."""
    residents = read_input("bands", published).frame.sum(axis=1)
    rows = list(open_area_rows(read_nation(**national), residents, load_prior(shipped)))
    _write(rows, districts)
    _write(summarise_open_areas(rows), table)


def score_countries(
    *, table: Path, world: tuple[Path, ...] = (), lsoas: tuple[Path, ...] = (), **national: Path
) -> None:
    """Refit the prior without each country in turn, and score that country's tables."""
    _write(country_rows(read_sets(world, lsoas, national)), table)


def score_districts(*, shipped: Path, table: Path, decays: Path, **national: Path) -> None:
    """Score the held-out districts, London and the whole country, and save the gravity curves."""
    nation = read_nation(**national)
    prior = load_prior(shipped)
    _write([*district_rows(nation, prior), *national_rows(nation, prior)], table)
    others = nation.fitted_districts()
    _write_curves({key: fitted_curves(others, margins=key) for key in ("both", "rows")}, decays)


def score_counties(*, shipped: Path, counties: list[Path], table: Path, decays: Path) -> None:
    """Score the held-out counties of the United States, and save the gravity curves."""
    tables = read_set(counties[0].parent)
    fitted = fitted_curves(tables.areas)
    _write(county_rows(tables, load_prior(shipped), fitted), table)
    _write_curves({"both": fitted}, decays)


def score_city(
    *,
    shipped: Path,
    problem: Path,
    constraints: list[str],
    routed: Path | None = None,
    known: tuple[Path, ...] = (),
    truth: Path,
    decays: Path,
    city: str,
    table: Path,
) -> None:
    """Score a city's true table under each named set of constraints.

    Costs come from the polygons, as they do for `ticodm reconstruct --zones`. The problem `routed`
    has street costs, which are then tried beside the polygons.
    """
    whole = load_problem(problem)
    true_table = np.load(truth)
    prior = load_prior(shipped)
    assert whole.geometry is not None
    cost = straight_costs(whole.geometry.origin_shapes, whole.geometry.destination_shapes)
    whole = replace(whole, cost=cost, cost_from_geometry=True, observations=())
    labels = {"case": city, "left_out": "areas", "inputs": "polygons", "area": city}
    rows = []
    streets = load_problem(routed).cost if routed else None
    true_cells = {path.stem: np.load(path) for path in known}
    for name in constraints:
        declared = constrained(whole, name, true_cells.get(split_constraints(name)[1]))
        fitted = _read_curves(decays, "both" if declared.constraints.has_both_margins else "rows")
        for row in compare_models(declared, true_table, prior, fitted, drawn=(MODEL, "poisson")):
            rows.append(labels | {"constraints": name} | row)
        if streets is not None:
            on_streets = replace(declared, cost=streets, cost_from_geometry=False)
            for row in compare_models(on_streets, true_table, prior, {}):
                rows.append(labels | {"constraints": name, "inputs": STREETS} | row)
    _write(rows, table)


def score_small_zones(
    *, shipped: Path, lsoas: tuple[Path, ...] = (), table: Path, threads: int = 1, **national: Path
) -> None:
    """Score tables of LSOAs, each under a prior that is fitted without its district."""
    tables = read_lsoa_tables(lsoas, national["lookup"])
    if not tables:
        raise InputError("There is no true table of LSOAs under lsoa/NAME/ to score against.")
    nation = read_nation(**national)
    prior = load_prior(shipped)
    _write(small_zone_rows(tables, nation, prior, cores=threads), table)


def select_coarse_flows(*, scores: Path, table: Path) -> None:
    """Copy out the scores of small zones that are between LSOAs, with and without coarse flows."""
    _write((row for row in read_rows(scores) if row["inputs"] == TO_LSOAS), table)


def score_trips(*, shipped: Path, trips: tuple[Path, ...] = (), table: Path) -> None:
    """Score other kinds of trip, each under a prior that is fitted without its city."""
    examples = [example for folder in folders_of(trips) for example in read_trips(folder)]
    if not examples:
        raise InputError("There is no true table under trips/NAME/ to score against.")
    _write(trip_rows(examples, load_prior(shipped)), table)


def score_counts(*, files: list[Path], case: str, table: Path) -> None:
    """Score a TNTP network, the arterials or some real counts, beside the usual methods."""
    folder = files[0].parent
    if case in NETWORKS:
        _write(network_rows(TntpCase.read(folder, case)), table)
    elif case == "arterials":
        _write((row for name in CORRIDORS for row in arterial_rows(folder, name)), table)
    elif case == "cambridge":
        _write(town_rows(CensusTown(*files)), table)
    else:
        region = RealCase.read(folder, case)
        _write([*region_rows(region), *(layered_rows(region) if case in REGIONS else ())], table)


def report_counts(*, parts: list[Path], table: Path) -> None:
    """Join the networks' scores of estimates from counts, as means over their seeds."""
    if not parts:
        raise InputError("There is no network under counts/, such as counts/tntp/, to score on.")
    rows = pd.concat(map(pd.read_csv, parts)).groupby(["case", "inputs", "model"], sort=False)
    means = rows.mean().drop(columns="seed", errors="ignore")
    _write(means.reset_index().to_dict("records"), table)


def score_rivers(*, shipped: Path, table: Path) -> None:
    """Score invented towns with and without a river, to show what street costs add."""
    _write(river_rows(load_prior(shipped)), table)


def report_validation(
    *, parts: list[Path], separate: tuple[Path, ...] = (), table: Path, figure: Path
) -> None:
    """Write the table and the figure that sum up the scores in `parts`.

    The `separate` tables have columns of their own, and are only required to exist.
    """
    rows = summarise_scores(run for part in parts for run in read_rows(part))
    _write(rows, table)
    save_figure(accuracy_figure(rows), figure)


def _write_curves(curves: Mapping[str, Curves], path: Path) -> None:
    """Write the gravity curves for each choice of margins, with a row for each form."""
    rows = (
        {"margins": margins, "form": form} | curve._asdict()
        for margins, forms in curves.items()
        for form, curve in forms.items()
    )
    _write(rows, path)


def _read_curves(path: Path, margins: str) -> Curves:
    """Read the gravity curves that were calibrated with these margins, by their form."""
    rows = [row for row in read_rows(path) if row["margins"] == margins]
    return {
        row["form"]: TypeAdapter(DeterrenceCurve).validate_python(
            [row[name] for name in DeterrenceCurve._fields]
        )
        for row in rows
    }


def _write(rows: Iterable[Row], path: Path) -> None:
    """Write rows as CSV, with every column that any of them has."""
    rows = list(rows)
    write_rows(rows, path, columns=list(dict.fromkeys(name for row in rows for name in row)))
