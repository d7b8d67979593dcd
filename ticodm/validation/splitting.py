"""Scores of tables of LSOAs that are split from their sums by MSOA."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from ticodm.census.ons_lookup import read_lookup
from ticodm.fitting.districts import Nation
from ticodm.fitting.whole_prior import fit_prior, make_cases
from ticodm.inputs.declaration import Inputs
from ticodm.inputs.labelled import align_truth
from ticodm.inputs.reading import read_input
from ticodm.models.overdispersed.prior.fitted import Prior
from ticodm.problem.build import build_problem
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Ints
from ticodm.validation.gravity import Curve, Trial, calibrate
from ticodm.validation.held_out import MODEL, Row, fitted_curves
from ticodm.validation.scoring import score_draws

_DRAWS = 1000


def split_rows(
    folders: Sequence[Path], lookup: Path, nation: Nation, prior: Prior
) -> Iterator[Row]:
    """For the districts whose `flows.csv.gz` and `zones.parquet` are in the folders.

    If the prior has seen a district, its part for England and Wales is fitted again without it.
    Gravity models are calibrated on the other folders, or on tables of MSOAs if there are none.
    """
    links = read_lookup(lookup).drop_duplicates("lsoa").set_index("lsoa")
    cases = {folder: _cases(folder, links["msoa"]) for folder in folders}
    for folder, own in cases.items():
        district = links["district"][own["both"][0].origins[0]]
        is_refitted = district in prior.areas
        used = _prior_without(nation, district) if is_refitted else prior
        for name, (problem, truth) in own.items():
            row: Row = {"area": folder.name, "refitted": is_refitted, "constraints": name}
            scores = score_draws(problem, truth, MODEL, draws=_DRAWS, prior=used)
            yield row | {"model": MODEL} | scores
            others = [Trial.of(*each[name]) for each in cases.values() if each is not own]
            curves = calibrate(others) if others else fitted_curves(nation.fitted_districts())
            rivals = Trial.of(problem, truth).scores({"proportional": Curve(), **curves})
            yield from (row | {"model": model} | found for model, found in rivals.items())


def _cases(folder: Path, groups: pd.Series) -> dict[str, tuple[Problem, Ints]]:
    flows = read_input("cells", folder / "flows.csv.gz")
    ends = [flows[end].astype(str) for end in ("origin", "destination")]
    sent, received = (flows["value"].groupby(end).sum() for end in ends)
    blocks = {
        "coarse_flows": flows["value"].groupby([end.map(groups) for end in ends]).sum(),
        "groups": groups,
    }
    margins = {"origins": sent, "destinations": received}
    cases = {
        "both": margins,
        "bothcoarse": margins | blocks,
        "nonecoarse": {"residents": sent, "jobs": received} | blocks,
    }
    zones = read_input("zones", folder / "zones.parquet")
    found = {}
    for name, given in cases.items():
        problem = build_problem(Inputs(zones=zones, **given))
        found[name] = problem, align_truth(flows, problem.origins, problem.destinations)
    return found


def _prior_without(nation: Nation, district: str) -> Prior:
    rest = replace(nation, held_out=(*nation.held_out, district))
    return fit_prior(make_cases([*rest.fitted_districts(), *rest.conurbations()], ["polygons"]))
