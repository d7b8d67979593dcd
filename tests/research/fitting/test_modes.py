from dataclasses import replace

import numpy as np
import pytest

from tests.models.layers.towns import totals, town
from tests.problems import build_problem
from ticodm.inputs.modes import MODES
from ticodm.models.layers.segment_odds import (
    Incoming,
    PairIndices,
    incoming_log_factors,
    load_mode_prior,
)
from ticodm.research.fitting.modes import (
    ModeTable,
    comes_in,
    fit_mode_prior,
    open_districts,
    with_incoming,
)
from ticodm.research.validation.segments import incoming_scores, split_scores


def region(seed):
    zones, flows = town(5, seed)
    flows = flows.set_axis(["car", "walk", "bus", "bicycle"], axis=1)
    rare = np.random.default_rng(seed).poisson(0.3, (len(flows), len(MODES)))
    flows = flows.reindex(columns=MODES, fill_value=0) + rare
    starts, ends = totals(flows)
    problem = build_problem(
        cells=flows.sum(axis=1), segments=starts, destination_segments=ends, zones=zones
    )
    counts = np.ascontiguousarray(flows[flows.sum(axis=1) > 0])
    return ModeTable(
        str(seed), problem, PairIndices(*np.nonzero(problem.constraints.fixed)), counts
    )


def test_a_prior_fitted_on_one_town_beats_flat_shares_and_the_shipped_one_on_its_like():
    other = region(2)
    fitted, shipped = (
        {(row["totals"], row["method"]): row for row in split_scores(other, prior, draws=25)}
        for prior in (fit_mode_prior([region(1)]), load_mode_prior())
    )
    for given in ("origins", "both"):
        assert fitted[given, "model"]["cpc"] > fitted[given, "flat"]["cpc"] + 0.04
        assert fitted[given, "model"]["cpc"] > shipped[given, "model"]["cpc"]
        assert fitted[given, "model"]["cp90_large"] > 0.8


def centre_of(region):
    """The middle nine zones as an open area, amid the others and alone."""
    names = {zone: zone for zone in region.problem.origins}
    names |= {f"z{5 * x + y:02}": "centre" for x in (1, 2, 3) for y in (1, 2, 3)}
    return list(open_districts(region, names))


def test_an_open_district_keeps_its_trips_and_hides_the_modes_of_its_neighbours():
    whole = region(1)
    for district in centre_of(whole):
        _, problem, pairs, counts = district
        rows = [whole.problem.origins.index(zone) for zone in problem.origins[:9]]
        totals, known = problem.segments.origin_segments, whole.problem.segments
        assert (totals[:9] == known.origin_segments[rows]).all() and not totals[9:].any()
        assert (counts[~comes_in(district)].sum(0) == totals.sum(0)).all()
        assert (counts[pairs.columns < 9].sum(0) == known.destination_segments[rows].sum(0)).all()


def by_bus(district):
    """Half of the residents who drove take the bus, and those who come in are unchanged."""
    _, problem, pairs, counts = district
    change = np.subtract(*np.eye(len(MODES), dtype=int)[[MODES.index("bus"), MODES.index("car")]])
    moved = np.outer(counts[:, MODES.index("car")] // 2 * ~comes_in(district), change)
    totals = problem.segments.origin_segments.copy()
    np.add.at(totals, pairs.rows, moved)
    problem = replace(problem, segments=replace(problem.segments, origin_segments=totals))
    return district._replace(problem=problem, counts=counts + moved)


def test_people_who_come_in_are_learnt_to_lack_the_habits_of_a_citys_residents():
    first = region(1)
    prior = with_incoming(fit_mode_prior([first]), list(map(by_bus, centre_of(first))))
    assert prior.incoming.lost_above > 0.5
    for district in map(by_bus, centre_of(region(2))):
        model, residents = incoming_scores(district, prior, draws=30)
        errors = [row["true_driving"] - row["driving"] for row in (model, residents)]
        assert errors[1] > 0.1 and abs(errors[0]) < 0.7 * errors[1]


def test_a_habit_is_lost_only_in_part_and_only_among_known_modes():
    incoming, own = Incoming(lost_above=0.6, lost_below=0.2), np.array([1, 1.5, 9, 0.5, 4])
    modes = (("car",), ("bus",), ("bicycle",), ("train",), ())
    assert incoming_log_factors(own, modes, incoming) == pytest.approx([1, 1.2, 8.4, 0.6, 4])
    assert (incoming_log_factors(own[1:], modes[1:], incoming) == own[1:]).all()
