"""The commonest job: updating a matrix of hundreds or thousands of zones round London."""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.cases import DATA, Case
from benchmarks.commands import reconstruct, ticodm
from benchmarks.measure import Row, figure
from benchmarks.national import FLOWS, INPUTS, aequilibrae, one_more_draw
from ticodm import open_posterior
from ticodm.geography.area import straight_costs
from ticodm.inputs.reading import read_input

_CITY = "E02000001"
_EDGES = np.array([2, 5, 10, 20, 30, 40, 60])  # kilometres, as in the census


def four_hundred_zones(_: Case) -> Iterator[Row]:
    """Time updates of a base matrix of 400 zones, with and without draws, beside AequilibraE."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        case = _nearest(400, "london/flows.csv.gz", folder)
        if case is None:
            yield Row("Skipped: set TICODM_DATA to a folder that holds london/flows.csv.gz")
            return
        table, options = case
        margins = table.sum(axis=1), table.sum(axis=0)
        reconstruct(folder, *margins, *options, "--draws", 4)  # to fill the kernel cache
        seconds, gigabytes = reconstruct(folder, *margins, *options, "--draws", 0)
        problem = open_posterior(folder).problem
        fitted, theirs = aequilibrae(
            problem, pd.read_csv(folder / "base.csv", index_col=0).to_numpy(float)
        )
        yield Row(
            "400 zones with a base, `--draws 0`",
            f"{figure(seconds)} s, {gigabytes:.1f} GB",
            f"AequilibraE's fitting alone: {figure(theirs)} s",
        )
        shares = open_posterior(folder).cell_means()
        shares /= shares.sum(1, keepdims=True)
        yield one_more_draw("400 zones", replace(problem, observations=()), shares, 40)
        yield one_more_draw("400 zones with a base", problem, shares, 40)
        seconds, gigabytes = reconstruct(folder, *margins, *options)
        errors = _srmse(open_posterior(folder).cell_means(), table), _srmse(fitted, table)
        yield Row(
            "400 zones with a base, 2,000 draws",
            f"{figure(seconds)} s, {gigabytes:.1f} GB",
            result="SRMSE {:.2f}, and {:.2f} by proportional fitting".format(*errors),
        )


def forecast_beside_its_base(_: Case, draws: int = 2000) -> Iterator[Row]:
    """Time a forecast with more homes in a tenth of the zones and a rise in every cost."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        case = _nearest(400, "london/flows.csv.gz", folder)
        if case is None:
            yield Row("Skipped: set TICODM_DATA to a folder that holds london/flows.csv.gz")
            return
        table, options = case
        margins = (table.sum(axis=1), table.sum(axis=0))
        homes = folder / "homes.csv"
        pd.Series(1.2, table.index[::10], name="factor").to_csv(homes, index_label="zone")
        scenario = "--origins", homes, "--balance", "destinations", "--cost-factor", 1.1
        command = "forecast", folder, *scenario, "--cores", 2, "--out", folder / "forecast"
        reconstruct(folder, *margins, *options[:2], "--draws", 4)  # to fill the kernel cache
        ticodm(*command)
        for name, inputs in (("trip ends alone", options[:2]), ("a base", options)):
            reconstruct(folder, *margins, *inputs, "--draws", draws)
            gigabytes = ticodm(*command)[1]
            base = open_posterior(folder).summary["cpu_seconds"]
            forecast = open_posterior(folder / "forecast").summary["cpu_seconds"]
            yield Row(
                f"A forecast of 400 zones from {name}, {draws:,} draws",
                f"{figure(forecast)} CPU s, {gigabytes:.1f} GB",
                f"its base run: {figure(base)} CPU s",
                f"{forecast / base:.2f}x the time",
            )


def two_thousand_zones(_: Case) -> Iterator[Row]:
    """Time updates of 2,000 zones with bands, as lengths of trips and as bins of a cost."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        case = _nearest(2000, FLOWS, folder)
        if case is None:
            yield Row(f"Skipped: set TICODM_DATA to a folder that holds {FLOWS}")
            return
        table, options = case
        shapes = read_input("zones", folder / "zones.gpkg").select(table.index).frame.to_numpy()
        km = (straight_costs(shapes, shapes) / 1000).round(3)
        pd.DataFrame(km, table.index, table.index).to_csv(folder / "km.csv", index_label="zone")
        bands = np.searchsorted(_EDGES, km, "right")
        names = [f"{low}-{high}km" for low, high in zip([0, *_EDGES], _EDGES, strict=False)]
        counts = {
            name: (table * (bands == k)).sum(axis=1) for k, name in enumerate([*names, "60km+"])
        }
        pd.DataFrame(counts).to_csv(folder / "bands.csv", index_label="zone")
        options += "--bands", folder / "bands.csv"
        skim = "--cost", folder / "km.csv", "--cost-unit", "kilometres"
        for name, more, draws in (("lengths of trips", (), 100), ("bins of a cost", skim, 16)):
            ends = table.sum(axis=1), table.sum(axis=0)
            seconds, gigabytes = reconstruct(folder, *ends, *options, *more, "--draws", draws)
            posterior = open_posterior(folder)
            cpu = posterior.summary["cpu_seconds"]
            yield Row(
                f"2,000 zones with a base and bands as {name}, {draws} draws",
                f"{figure(seconds)} s, {figure(cpu)} CPU s, {gigabytes:.1f} GB",
                result=f"SRMSE {_srmse(posterior.cell_means(), table):.2f}",
            )


def _nearest(count: int, flows: str, folder: Path) -> tuple[pd.DataFrame, list[object]] | None:
    """The flows among the `count` zones nearest the City, or None if their file is absent.

    Their map and a Poisson resample of them go in `folder`, and the options that name those files
    are returned too.
    """
    if not (DATA / flows).exists():
        return None
    pairs = pd.read_csv(DATA / flows).set_axis(["origin", "destination", "trips"], axis=1)
    zones = (
        read_input("zones", DATA / INPUTS["zones"])
        .select(pairs["origin"].unique())
        .frame.to_crs(27700)
    )
    ids = zones.centroid.distance(zones.centroid[_CITY]).nsmallest(count).index.sort_values()
    pairs = pairs[pairs["origin"].isin(ids) & pairs["destination"].isin(ids)]
    table = pairs.set_index(["origin", "destination"])["trips"].unstack(fill_value=0)
    zones[ids].to_file(folder / "zones.gpkg")
    base = np.random.default_rng(0).poisson(table)
    pd.DataFrame(base, table.index, table.columns).to_csv(folder / "base.csv", index_label="zone")
    return table, ["--zones", folder / "zones.gpkg", "--base", folder / "base.csv"]


def _srmse(mean: np.ndarray, table: pd.DataFrame) -> float:
    """The root mean square error of a mean table, over its mean cell."""
    return float(np.sqrt(np.mean((mean - table.to_numpy()) ** 2)) / mean.mean())
