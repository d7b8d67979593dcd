"""Inputs that were read rightly, and then lost or bent on their way into the problem."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ticodm

pytestmark = pytest.mark.filterwarnings("ignore::ticodm.ConvergenceWarning")


def matrix(text):
    return pd.read_csv(io.StringIO(text), index_col=0).rename(index=str)


def error():
    gaps = ticodm.open_posterior("run").mean() - (truth := matrix(Path("truth.csv").read_text()))
    return np.sqrt((gaps.to_numpy() ** 2).mean()) / truth.to_numpy().mean()


def doubts(result):
    assert result.exit_code == 0, result.stderr
    lines = result.stderr.splitlines()
    return [line for line in lines if line.startswith("Warning") and "converged" not in line]


def entry(name):
    account = json.loads(Path("run/summary.json").read_text())["account"]
    return next(row for row in account if row["input"] == name)


def headed(heading):
    return lambda text: heading + text.partition("\n")[2]


# With the base read rightly the error is 0.27, and with it lost or backwards over 0.5.
@pytest.mark.parametrize("heading", ["new_zone,old_zone\n", "taz_2025,taz_2015\n", "neu,alt\n", ""])
def test_a_lookup_is_read_in_its_own_direction(run, heading):
    assert not doubts(run("base-lookup-reversed", files={"lookup.csv": headed(heading)}))
    assert error() < 0.35


def test_the_columns_of_a_lookup_can_be_named_and_a_misfit_is_told(run):
    named = ["--column=base_zones.old=new_zone", "--column=base_zones.new=old_zone"]
    run("base-lookup-reversed", *named)
    assert error() > 0.45
    result = run("base-lookup-reversed", files={"lookup.csv": headed("old,new\n")})
    assert "far better" in doubts(result)[0] and "base_zones.old=NAME" in doubts(result)[0]


def as_areas(text):
    lookup = pd.read_csv(io.StringIO(text))
    factors = lookup.pop("factor")
    lookup["hectares"] = factors * (50 + 7 * pd.factorize(lookup.iloc[:, 0])[0])
    return lookup.assign(ObjectId=range(len(lookup))).to_csv(index=False)


@pytest.mark.parametrize("change", [str, as_areas])
def test_the_factors_of_a_lookup_are_used(run, change):
    assert not doubts(run("base-lookup-slivers", files={"lookup.csv": change}))
    assert error() < 0.35


def test_slivers_with_no_factors_are_said_to_lose_the_base(run):
    def without_factors(text):
        return pd.read_csv(io.StringIO(text)).drop(columns="factor").to_csv(index=False)

    result = run("base-lookup-slivers", files={"lookup.csv": without_factors})
    assert "detail is lost" in doubts(result)[0]


def test_a_zero_or_an_empty_diagonal_barely_changes_the_weight_of_a_base(run):
    def weight(change):
        run("base-one-zero", files={"base.csv": change})
        return ticodm.open_posterior("run").problem.observations[0].counts.sum()

    def without_diagonal(text):
        return (matrix(text) * (1 - np.eye(9))).to_csv()

    assert weight(without_diagonal) == pytest.approx(27_212, rel=0.05)
    assert weight(str) == pytest.approx(27_212, rel=0.05)
    assert error() < 0.3


def test_a_base_with_no_diagonal_names_the_option_that_forbids_it(run):
    result = run("base-without-diagonal")
    assert "--no-intrazonal" in doubts(result)[0]
    assert result.stderr.index("Warning") < result.stderr.index("Note")
    assert not doubts(run("base-without-diagonal", "--no-intrazonal"))
    mean = ticodm.open_posterior("run").mean()
    base = matrix(Path("base.csv").read_text()).fillna(0)
    assert not np.trace(mean)
    assert np.minimum(mean, base).to_numpy().sum() > 0.9 * base.to_numpy().sum()


def test_jobs_beside_destination_totals_are_said_not_to_be_used(run):
    assert "--jobs is not used: the destination totals" in run("jobs-ignored").stderr
    assert entry("jobs")["used"] == 0 < entry("jobs")["read"]
    assert "Not used:</b> the destination totals" in Path("run/report.html").read_text()


def test_ids_that_are_sent_outside_are_named_with_their_share(run):
    result = run("open-survey-unknown-zone")
    (moved,) = (each for each in entry("survey")["omissions"] if "unknown" in each["names"])
    assert (moved["amount"], moved["moved_to"]) == (75, "the zone `outside`")
    assert f"unknown: 75 trips, {moved['share']:.1%}" in result.stderr


def test_rounding_keeps_coarse_flows_and_trip_ends_in_agreement(run):
    assert not doubts(run("round-breaks-coarse-flows", "--total", "42"))
    given = ticodm.open_posterior("run").problem.constraints
    origins = pd.read_csv("origins.csv", index_col=0).squeeze()
    assert np.abs(given.origin_totals - origins.sort_index().to_numpy()).max() < 1
