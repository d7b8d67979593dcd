"""Fitting and validating the prior of the overdispersed model."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from pydantic import TypeAdapter

from ticodm.errors import InputError
from ticodm.figures.style import save_figure
from ticodm.fitting.crossing_trips import fit_open_prior
from ticodm.fitting.districts import national_set, read_lsoas, read_nation
from ticodm.fitting.examples import example_of
from ticodm.fitting.whole_prior import fit_prior, make_cases
from ticodm.fitting.world import TableSet, is_held_out, read_set
from ticodm.geography.straight import straight_costs
from ticodm.inputs.bands import read_bands
from ticodm.models.overdispersed.prior.crossing_prior import save_open_prior
from ticodm.models.overdispersed.prior.fitted import load_prior, save_prior
from ticodm.problem.store import load_problem
from ticodm.study.config.names import split_constraints
from ticodm.study.constraints import constrained
from ticodm.study.intermediates.scores import Row, read_rows, write_rows
from ticodm.validation.figure import accuracy_figure
from ticodm.validation.gravity import Curve, Curves
from ticodm.validation.held_out import (
    MODEL,
    compare,
    country_rows,
    county_rows,
    district_rows,
    fitted_curves,
    national_rows,
)
from ticodm.validation.open_districts import open_area_rows, summarise_open_areas
from ticodm.validation.splitting import split_rows
from ticodm.validation.summary import summarise


def refit(
    *,
    shipped: Path,
    prior: Path,
    world: tuple[Path, ...] = (),
    lsoas: tuple[Path, ...] = (),
    threads: int = 1,
    **national: Path,
) -> None:
    """Fit a prior on every set of tables, and warn if they are not those of the shipped one."""
    sets = _read_sets(world, lsoas, national)
    cases = [case for each in sets for case in make_cases(each.areas + each.others)]
    fitted = fit_prior(cases, {each.name: each.outline for each in sets}, cores=threads)
    save_prior(fitted, prior)
    new, old = set(fitted.areas), set(load_prior(shipped).areas)
    if new != old:
        warnings.warn(
            f"{prior} differs from the shipped prior, {shipped}: it is fitted on "
            f"{len(new - old):,} other areas, and lacks {len(old - new):,}.",
            stacklevel=1,
        )


def fit_own(
    *,
    problems: tuple[Path, ...] = (),
    truths: tuple[Path, ...] = (),
    areas: tuple[str, ...] = (),
    prior: Path,
) -> None:
    """Fit a prior on cities' true tables."""
    examples = [
        example_of(area, load_problem(problem), np.load(truth))
        for area, problem, truth in zip(areas, problems, truths, strict=True)
    ]
    save_prior(fit_prior(make_cases(examples)), prior)


def fit_open_areas(
    *, shipped: Path, prior: Path, world: tuple[Path, ...] = (), **national: Path
) -> None:
    """Fit the trips that cross a boundary, around the shipped prior."""
    sets = map(read_set, sorted({path.parent for path in world}))
    countries = [x for each in sets for x in each.others if not is_held_out(x)]
    save_open_prior(fit_open_prior(read_nation(**national), countries, load_prior(shipped)), prior)


def score_open_areas(
    *, shipped: Path, published: Path, districts: Path, table: Path, **national: Path
) -> None:
    """The held-out districts as open areas: each on its own, and all together."""
    residents = read_bands(published).sum(axis=1)
    rows = list(open_area_rows(read_nation(**national), residents, load_prior(shipped)))
    _write(rows, districts)
    _write(summarise_open_areas(rows), table)


def score_countries(
    *, table: Path, world: tuple[Path, ...] = (), lsoas: tuple[Path, ...] = (), **national: Path
) -> None:
    """Refit the prior without each country in turn, and score that country's tables."""
    _write(country_rows(_read_sets(world, lsoas, national)), table)


def score_districts(*, shipped: Path, table: Path, decays: Path, **national: Path) -> None:
    """The shipped prior on the held-out districts, on London and on the whole country."""
    nation, prior = read_nation(**national), load_prior(shipped)
    _write([*district_rows(nation, prior), *national_rows(nation, prior)], table)
    others = nation.fitted_districts()
    _write_curves({key: fitted_curves(others, margins=key) for key in ("both", "rows")}, decays)


def score_counties(*, shipped: Path, counties: list[Path], table: Path, decays: Path) -> None:
    """The shipped prior on the held-out counties of the United States."""
    tables = read_set(counties[0].parent)
    fitted = fitted_curves(tables.areas)
    _write(county_rows(tables, load_prior(shipped), fitted), table)
    _write_curves({"both": fitted}, decays)


def score_city(
    *,
    shipped: Path,
    problem: Path,
    constraints: list[str],
    known: tuple[Path, ...] = (),
    truth: Path,
    decays: Path,
    city: str,
    table: Path,
) -> None:
    """Costs come from the polygons, as they do for `ticodm reconstruct --zones`."""
    whole, true_table, prior = load_problem(problem), np.load(truth), load_prior(shipped)
    assert whole.geometry is not None
    cost = straight_costs(whole.geometry.origin_shapes, whole.geometry.destination_shapes)
    whole = replace(whole, cost=cost, cost_from_geometry=True, observations=())
    labels = {"case": city, "left_out": "areas", "inputs": "polygons", "area": city}
    rows = []
    true_cells = {path.stem: np.load(path) for path in known}
    for name in constraints:
        declared = constrained(whole, name, true_cells.get(split_constraints(name)[1]))
        fitted = _read_curves(decays, "both" if declared.constraints.has_both_margins else "rows")
        for row in compare(declared, true_table, prior, fitted, drawn=(MODEL, "poisson")):
            rows.append(labels | {"constraints": name} | row)
    _write(rows, table)


def score_splits(
    *, shipped: Path, lsoas: tuple[Path, ...] = (), table: Path, **national: Path
) -> None:
    """The shipped prior on tables of LSOAs, given their sums by MSOA."""
    if not (folders := sorted({path.parent for path in lsoas})):
        raise InputError("There is no true table of LSOAs under lsoa/NAME/ to score against.")
    nation, prior = read_nation(**national), load_prior(shipped)
    _write(split_rows(folders, national["lookup"], nation, prior), table)


def report_validation(*, parts: list[Path], table: Path, figure: Path) -> None:
    """The table and the figure of all the scores."""
    rows = summarise(run for part in parts for run in read_rows(part))
    _write(rows, table)
    save_figure(accuracy_figure(rows), figure)


def _read_sets(
    world: Sequence[Path], lsoas: Sequence[Path], national: dict[str, Path]
) -> list[TableSet]:
    world, lsoas = (sorted({path.parent for path in files}) for files in (world, lsoas))
    finer = [example for folder in lsoas for example in read_lsoas(folder, national["lookup"])]
    return [*map(read_set, world), national_set(read_nation(**national), finer)]


def _write_curves(curves: Mapping[str, Curves], path: Path) -> None:
    rows = (
        {"margins": margins, "form": form} | curve._asdict()
        for margins, forms in curves.items()
        for form, curve in forms.items()
    )
    _write(rows, path)


def _read_curves(path: Path, margins: str) -> Curves:
    rows = [row for row in read_rows(path) if row["margins"] == margins]
    return {
        row["form"]: TypeAdapter(Curve).validate_python([row[name] for name in Curve._fields])
        for row in rows
    }


def _write(rows: Iterable[Row], path: Path) -> None:
    rows = list(rows)
    write_rows(rows, path, columns=list(dict.fromkeys(name for row in rows for name in row)))
