"""Fitting a prior on invented areas whose law is known."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import shapely

from tests.models.overdispersed.towns import declare, mapped_town, names, sample, squares
from tests.research.fitting.countries import JOBS_ERROR, NOISE, invent, write_set
from ticodm.errors import InputError
from ticodm.models.overdispersed.prior.expectation import expect_closed, expected_table
from ticodm.models.overdispersed.prior.fitted import load_prior, save_prior
from ticodm.models.overdispersed.prior.surface import activations, standardise
from ticodm.posterior.problem_format import save_problem
from ticodm.posterior.scores import srmse
from ticodm.research.fitting import surfaces, whole_prior
from ticodm.research.fitting.districts import HELD_OUT, SOURCE, Nation, national_set
from ticodm.research.fitting.examples import (
    Example,
    MappedZones,
    cases_of,
    example_of,
    fit_ranges,
    rezone,
)
from ticodm.research.fitting.surfaces import best_candidate
from ticodm.research.fitting.true_tables import is_held_out, read_set, with_imputed_counts
from ticodm.research.fitting.whole_prior import fit_prior, make_cases
from ticodm.research.steps.priors import fit_own
from ticodm.tables.balancing import balance, both_margins


@pytest.fixture
def hasty(monkeypatch):
    for name in ("_GENERAL", "_ADAPTED"):
        monkeypatch.setattr(whole_prior, name, replace(getattr(whole_prior, name), steps=80))
    monkeypatch.setattr(whole_prior, "_SCATTER_TABLES", 12)
    monkeypatch.setattr(whole_prior, "_SIZE_TABLES", 6)


@pytest.fixture(scope="module")
def prior():
    return fit_prior([case for seed in range(8) for case in cases_of(invent(seed)[0], "polygons")])


def test_the_fit_recovers_the_deterrence_on_a_new_area(prior):
    example, means = invent(100)
    means = balance(means, both_margins(example.table.sum(1), example.table.sum(0)))
    problem = example.problem("polygons")
    fitted, shipped = (
        srmse(expect_closed(problem, each).table, means) for each in (prior, load_prior())
    )
    assert fitted < 0.15 < shipped / 2


def test_the_fit_recovers_the_noise(prior):
    example, _ = invent(100)
    problem, fitted = example.problem("polygons"), prior.variants["polygons"]
    assert np.median(expect_closed(problem, prior).field.cell) == pytest.approx(NOISE, rel=0.15)
    assert fitted.destinations_from_jobs.error == pytest.approx(JOBS_ERROR, rel=0.25)
    low, high = np.quantile(sample(problem, 200, prior=prior)["table"], [0.05, 0.95], axis=0)
    inside = (low <= example.table) & (example.table <= high)
    assert inside.mean() == pytest.approx(0.9, abs=3.5 * np.sqrt(0.09 / inside.size))


def test_a_saved_prior_gives_the_same_table(prior, tmp_path):
    save_prior(prior, tmp_path / "prior.json")
    problem = invent(100)[0].problem("polygons")
    saved = expect_closed(problem, load_prior(tmp_path / "prior.json")).table
    np.testing.assert_allclose(saved, expect_closed(problem, prior).table, rtol=2e-3)


def test_merging_zones_keeps_trips_jobs_and_area():
    example, _ = invent(0)
    merged = [each for each in rezone(example) if "part" not in each.zoning]
    assert len(merged) == 3
    for each in merged:
        assert each.table.size < example.table.size
        assert each.table.sum() == example.table.sum()
        assert each.jobs.sum() == pytest.approx(example.jobs.sum())
        area = shapely.area(example.origins.shapes).sum()
        assert shapely.area(each.destinations.shapes).sum() == pytest.approx(area)


def test_the_gradient_is_that_of_the_likelihood_given_both_margins():
    example = invent(0)[0]
    pairs, rng = cases_of(example, "polygons")[0].sample, np.random.default_rng(0)
    inputs = standardise(pairs.features.__getitem__, fit_ranges([pairs.features]))
    layers = surfaces._new_layers([len(inputs), 5, 4, 1], rng)
    layers[-1][0][:] *= 10

    def deviance():
        logs = pairs.base + activations(layers, inputs.astype(float))[-1][0]
        means = balance(np.exp(logs).reshape(16, 16), both_margins(*example.margins))
        return -np.sum(example.table * np.log(means)) / example.table.sum()

    found = activations(layers, inputs)
    errors = surfaces._deviance_gradient(pairs, found[-1][0], np.ones(16))
    gradients = [np.zeros_like(part) for layer in layers for part in layer]
    surfaces._backpropagate(layers, found, errors, gradients)
    for (weights, _), gradient in zip(layers, gradients[::2], strict=True):
        place, before = np.abs(gradient).argmax(), deviance()
        weights.flat[place] += 1e-3
        assert (deviance() - before) / 1e-3 == pytest.approx(gradient.flat[place], rel=0.03)
        weights.flat[place] -= 1e-3


def test_three_countries_give_wide_intervals_anywhere_and_a_region_its_own(tmp_path, hasty):
    sets = [
        read_set(
            write_set(
                tmp_path / f"land{k}",
                [invent(10 * k + seed, exponent)[0] for seed in range(count)],
                epsg=32631 + k,
            )
        )
        for k, (exponent, count) in enumerate([(0.5, 7), (1.3, 3), (2, 3)])
    ]
    cases = [case for each in sets for area in each.areas for case in cases_of(area, "polygons")]
    unseen = sets[0].areas[-1]
    cases = [case for case in cases if case.example is not unseen]
    prior = fit_prior(cases, {each.name: each.outline for each in sets})
    assert list(prior.regions) == ["land0"]
    home, abroad = (
        expect_closed(each.problem("polygons"), prior) for each in (unseen, replace(unseen, crs=""))
    )
    assert "land0" in home.notes[-1] and "how countries differ" in abroad.notes[-1]
    assert srmse(home.table, unseen.table) < srmse(abroad.table, unseen.table)
    spreads = [np.linalg.norm(x.field.term_sizes) for x in (home, abroad)]
    assert spreads[1] > 2 * spreads[0]


def test_suppressed_counts_are_not_taken_for_zeros(tmp_path):
    whole = invent(0, exponent=1.5, trips=3000)[0]
    small = whole.table < 6
    published = replace(whole, table=whole.table * ~small)
    (area,) = read_set(write_set(tmp_path / "land", [published])).areas
    assert area.smallest == 6 and area.support is None
    filled = with_imputed_counts(area).table
    assert np.array_equal(filled[~small], whole.table[~small]) and filled[small].max() < 6
    assert filled[small].sum() == pytest.approx(whole.table[small].sum(), rel=0.25)


def test_a_set_without_a_diagonal_forbids_it(tmp_path):
    whole, between = invent(0)[0], ~np.eye(16, dtype=bool)
    folder = write_set(tmp_path / "land", [replace(whole, table=whole.table * between)])
    (area,) = read_set(folder).areas
    assert area.origins.ids[0] == "0000"
    assert np.array_equal(expected_table(area.problem("polygons"), load_prior()).table > 0, between)
    (folder / "flows.csv.gz").unlink()
    with pytest.raises(InputError, match=r"It needs flows\.csv\.gz"):
        read_set(folder)


def test_own_tables_give_a_prior_that_the_model_takes(tmp_path, hasty):
    problems, truths = ([tmp_path / f"{k}.{end}" for k in range(3)] for end in ("nc", "npy"))
    for seed in range(3):
        example = invent(seed)[0]
        example.table[0] = 0
        save_problem(replace(example.problem("polygons"), jobs=None), problems[seed])
        np.save(truths[seed], example.table)
    path = tmp_path / "prior.json"
    fit_own(problems=problems, truths=truths, areas=("a", "b", "c"), prior=path)
    assert list(load_prior(path).variants) == ["cost", "distances", "polygons"]
    problem = declare(invent(9)[0].problem("polygons"), invent(9)[0].table, "rows")
    assert problem.constraints.admits(sample(problem, 5, prior=path)["table"])


def test_too_few_areas_and_areas_without_polygons_are_refused():
    with pytest.raises(InputError, match="3 areas or more"):
        fit_prior(make_cases([invent(0)[0]]))
    problem, table = mapped_town()
    with pytest.raises(InputError, match="polygon"):
        example_of("town", replace(problem, geometry=None), table)


def test_the_shipped_prior_leaves_out_the_areas_that_score_it():
    areas, example = load_prior().areas, invent(0)[0]
    assert len(areas) > 1000 and set(HELD_OUT).isdisjoint(areas)
    for area in areas:
        assert not is_held_out(replace(example, area=area, source=area.split()[0]))
    assert not make_cases([replace(example, area="usa 11001", source="usa")])


def test_no_trip_from_a_held_out_district_reaches_the_fit():
    rng, shapes = np.random.default_rng(0), squares(20, 2000)
    zones = MappedZones(names(400), shapes, shapely.get_coordinates(shapely.centroid(shapes)))
    codes = np.array(["E09000001", *HELD_OUT[:2], *(f"X{k}" for k in range(7))]).repeat(40)
    table, held = rng.poisson(5, (400, 400)), np.isin(codes, HELD_OUT)
    totals = table.sum(1), table.sum(0)

    def fitted_on(table):
        whole = Example(SOURCE, table, zones, zones, np.ones(400), "whole", SOURCE, totals=totals)
        tables = national_set(Nation(whole, codes))
        examples = tables.areas + tables.others
        assert {"surrounded", "by district", "whole"} < {each.zoning for each in examples}
        cases = [case for each in examples for case in cases_of(each, "polygons")]
        return pickle.dumps([case.sample for case in cases])

    def shuffled(rows):
        return np.where(rows[:, None], rng.permuted(table, axis=1), table)

    assert fitted_on(table) == fitted_on(shuffled(held)) != fitted_on(shuffled(codes == "X0"))


def test_features_are_dropped_only_if_places_left_out_gain_by_it():
    cases = [case for seed in range(6) for case in cases_of(invent(seed)[0], "polygons")]
    seen, hidden = cases[:4], cases[4:]
    ranges = fit_ranges([case.sample.features for case in seen], ["log_km", "within"])

    def trial(steps):
        training, rng = surfaces.Training(steps, 0.01, 0.1), np.random.default_rng(0)
        return [(surfaces.fit_surface(seen, np.ones(4), ranges, training, rng), hidden)]

    good, bad = trial(150), trial(1)
    assert best_candidate({(): bad, ("origin_",): good}) == ("origin_",)
    assert best_candidate({(): good, ("origin_",): bad}) == ()
    assert best_candidate({(): good, ("origin_",): good}) == ()
