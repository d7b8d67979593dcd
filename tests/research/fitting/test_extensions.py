"""The fits for other trips and for small zones, on invented tables whose law is known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tests.research.fitting.countries import invent
from ticodm.errors import InputError
from ticodm.evidence.fitted import FIGURES
from ticodm.models.overdispersed.prior.choice import fitted_areas
from ticodm.models.overdispersed.prior.expectation import expect_closed, expected_table
from ticodm.models.overdispersed.prior.fitted import SECOND_PRIOR, load_prior
from ticodm.models.overdispersed.prior.open_areas import load_open_prior
from ticodm.posterior.scores import srmse
from ticodm.problem.space import Space
from ticodm.research.fitting import extensions
from ticodm.research.fitting.districts import NEVER_FITTED, SOURCE, Lsoas
from ticodm.research.fitting.examples import MappedZones
from ticodm.research.fitting.extensions import extend_prior, fit_trips, trip_tables
from ticodm.research.fitting.true_tables import trip_source
from ticodm.research.validation import held_out

CORE = load_prior(SECOND_PRIOR)
EXPONENTS = {"school": 2.2, "taxi": 0.4}


def trips(seed, kind):
    return replace(invent(seed, EXPONENTS[kind])[0], source=f"city{seed}_{kind}")


def with_trips(examples):
    fitted = fit_trips(trip_tables(examples, "polygons", CORE))
    return CORE.model_copy(update={"trips": {k: {"polygons": x} for k, x in fitted.items()}})


def test_each_kind_learns_its_own_curve_and_an_unseen_kind_lies_between():
    prior = with_trips([trips(seed, ("school", "taxi")[seed % 2]) for seed in range(6)])
    for kind in EXPONENTS:
        new = trips(100, kind)
        errors = {
            each: srmse(
                expected_table(replace(new.problem("polygons"), trip_kind=each), prior).table,
                new.table,
            )
            for each in (*EXPONENTS, "other")
        }
        assert sorted(errors, key=errors.get)[:2] == [kind, "other"]


def test_a_surveys_noise_is_not_taken_for_the_models_error():
    counts = [replace(invent(k, 1, 2_000_000)[0], source=f"city{k}_all") for k in range(4)]
    surveys = [replace(x, table=x.rng("survey").poisson(x.table / 500) * 500) for x in counts]
    problem = replace(counts[0].problem("polygons"), trip_kind="all")

    def noise(examples):
        return np.median(expect_closed(problem, with_trips(examples)).field.cell)

    true = noise(counts)
    assert noise([replace(x, expansion=500) for x in surveys]) == pytest.approx(true, rel=0.15)
    assert noise(surveys) > 1.25 * true


def test_too_few_cities_are_refused():
    with pytest.raises(InputError, match="3 cities or more"):
        with_trips([trips(0, "taxi"), trips(1, "school")])


def test_no_set_of_a_city_is_in_the_fit_that_scores_it(monkeypatch):
    names = ["manhattan_taxi", "nyc_green_taxi", "london_school", "oslo_school"]
    examples = [replace(invent(k)[0], source=name) for k, name in enumerate(names)]
    monkeypatch.setattr(held_out, "fit_trips", lambda xs: {"seen": {x.example.source for x in xs}})
    monkeypatch.setattr(
        held_out, "_trip_area_rows", lambda _, prior, is_drawn: [prior.trips["seen"]]
    )
    seen = [row["polygons"] for row in held_out.trip_rows(examples, CORE)]
    assert seen[0] == seen[1] == {"london_school", "oslo_school"}
    assert seen[3] == set(names[:3]) and trip_source("oslo_school")[:2] == ("school", "oslo")


def district(seed, code=None):
    example = invent(seed, 0.2, 8000)[0]
    ids = tuple(f"E01{seed:03}{k:03}" for k in range(16))
    zones = MappedZones(ids, example.origins.shapes)  # with no centroids
    example = replace(example, origins=zones, destinations=zones, jobs=None, source=SOURCE)
    msoas = pd.Series([f"E02{seed:03}{k // 2:03}" for k in range(16)], ids)
    return Lsoas(f"town {seed}", replace(example, area=code or f"E07{seed}"), msoas)


def test_the_blend_learns_small_zones_and_leaves_larger_ones_alone(monkeypatch):
    monkeypatch.setattr(extensions, "_TRAINING", replace(extensions._TRAINING, steps=10))
    region = CORE.regions["England and Wales"]
    region = region.model_copy(update={"variants": {"polygons": region.variants["polygons"]}})
    core = CORE.model_copy(update={"regions": {"England and Wales": region}})
    prior = extensions.with_small_zones(
        core, [district(0), district(1), district(2, NEVER_FITTED[0])]
    )
    assert prior.regions["England and Wales"].small_zones.areas == ["E070", "E071"]
    new = district(100)
    problem = new.example.problem("polygons")
    blended, plain = (expected_table(problem, each) for each in (prior, core))
    assert "small zones" in " ".join(blended.notes)
    assert srmse(blended.table, new.example.table) < 0.7 * srmse(plain.table, new.example.table)
    ids = tuple(zone.replace("E01", "E02") for zone in problem.origins)
    larger = replace(problem, space=Space.between(ids, ids))
    assert fitted_areas(prior, problem) - fitted_areas(prior, larger) == {"E070", "E071"}
    np.testing.assert_array_equal(*(expected_table(larger, each).table for each in (prior, core)))


@pytest.mark.parametrize(("name", "districts"), [(SECOND_PRIOR, 1), ("world", 2)])
def test_a_prior_that_can_have_no_blend_is_still_made_and_says_so(name, districts):
    core = load_prior(name).core
    with pytest.warns(UserWarning, match="no blend for small zones"):
        prior = extend_prior(core, [district(seed) for seed in range(districts)])
    assert prior.regions == core.regions and prior.detours


def test_every_shipped_file_was_fitted_around_the_shipped_core():
    prior = load_prior()
    around = {prior.fitted_around, load_open_prior().fitted_around, FIGURES.fitted_around}
    assert around == {prior.core.digest}
    assert set(NEVER_FITTED).isdisjoint(prior.regions["England and Wales"].small_zones.areas)
