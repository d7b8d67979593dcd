"""Scores on trips that are not a census's commuting, with each city left out of the fit."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from ticodm.fitting.examples import Example
from ticodm.fitting.other_trips import fit_trips, trip_tables
from ticodm.fitting.trip_sets import trip_source
from ticodm.models.overdispersed.model import Overdispersed
from ticodm.models.overdispersed.prior.fitted import Prior, VariantPrior
from ticodm.models.overdispersed.prior.separation import Variant
from ticodm.problem.observations.mean_cost import observe_mean_cost
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats
from ticodm.validation.gravity import Curve, GravityModel, mapped_problem
from ticodm.validation.held_out import CITY_LEFT_OUT, MODEL, Row
from ticodm.validation.scoring import score_draws, score_mean

WITH_LENGTH = "zones and mean length"
_DRAWS, _MOST_DRAWN = 100, 4  # areas of a set
_STEEPEST = 16.0


def trip_rows(examples: Sequence[Example], shipped: Prior) -> Iterator[Row]:
    """Each set with and without its mean length. The shipped prior serves those of commuting."""
    variants = {_variant(example) for example in examples}
    tables = {variant: trip_tables(examples, variant, shipped) for variant in variants}
    fitted: dict[tuple[str, Variant], dict[str, VariantPrior]] = {}
    for name in dict.fromkeys(example.source for example in examples):
        areas, source = [each for each in examples if each.source == name], trip_source(name)
        prior, variant = shipped, _variant(areas[0])
        if source.kind != "work":
            if (key := (source.city, variant)) not in fitted:
                fitted[key] = fit_trips([x for x in tables[variant] if x.source.city != key[0]])
            kinds = {kind: {variant: each} for kind, each in fitted[key].items()}
            prior = shipped.model_copy(update={"trips": kinds})
        # A survey's cells differ from the truth by its own noise, which no interval should hold.
        drawn = areas[:: -(-len(areas) // _MOST_DRAWN)] if source.expansion == 1 else []
        for example in areas:
            yield from _rows(example, prior, is_drawn=example in drawn)


def calibrated_to_length(problem: Problem, length: float) -> dict[str, Floats]:
    """Gravity models with a power and with an exponential, each with this mean cost."""
    model = GravityModel.of(problem)

    def table(form: str, steepness: float) -> Floats:
        rate = steepness * 1000 / length
        return model.table(Curve(power=steepness) if form == "power" else Curve(rate=rate))

    def excess(steepness: float, form: str) -> float:
        return float(np.average(problem.cost, weights=table(form, steepness)) - length)

    def search(form: str) -> float:
        low, high = 0.0, 1.0
        while excess(high, form) > 0:
            if (low := high) >= _STEEPEST:
                return low
            high *= 2
        return float(brentq(excess, low, high, (form,), 2e-3)) if excess(low, form) > 0 else low

    return {form: table(form, search(form)) for form in ("power", "exponential")}


def _variant(example: Example) -> Variant:
    return "distances" if example.origins.are_points else "polygons"


def _rows(example: Example, prior: Prior, *, is_drawn: bool) -> Iterator[Row]:
    truth, kind = example.table, trip_source(example.source).kind
    blind = replace(mapped_problem(example), trip_kind=kind)
    length = float(np.average(blind.cost, weights=truth))
    told = replace(blind, observations=tuple(observe_mean_cost(length, None, blind.cost)))
    labels = {"case": example.source, "left_out": CITY_LEFT_OUT, "constraints": "both"}
    for inputs, problem in (("zones", blind), (WITH_LENGTH, told)):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*conflicts with the prior")
            scores = (
                score_draws(problem, truth, MODEL, draws=_DRAWS, prior=prior) if is_drawn else {}
            )
            mean = Overdispersed(problem, prior=prior).expected_table()
        scores |= score_mean(mean, truth)
        scores["length_ratio"] = float(np.average(blind.cost, weights=mean)) / length
        yield labels | {"inputs": inputs, "area": example.area, "model": MODEL} | scores
    for form, mean in calibrated_to_length(blind, length).items():
        row = labels | {"inputs": WITH_LENGTH, "area": example.area, "model": form}
        yield row | score_mean(mean, truth)
