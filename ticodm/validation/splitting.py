"""Scores of tables of LSOAs that are split from their sums by MSOA."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ticodm.census.ons_lookup import read_lookup
from ticodm.fitting.districts import Nation
from ticodm.fitting.whole_prior import fit_prior, make_cases
from ticodm.inputs.declaration import Inputs
from ticodm.inputs.labelled import align_truth
from ticodm.inputs.reading import read_input
from ticodm.models.ipf import gravity
from ticodm.models.overdispersed.prior.fitted import Prior
from ticodm.problem.build import build_problem
from ticodm.tables.block_fitting import fit_blocks
from ticodm.validation.held_out import MODEL, Row
from ticodm.validation.scoring import score_draws, score_mean

_DRAWS = 1000
# The power of distance in each rival's seed: none is the proportional split.
_RIVALS = {"proportional": 0.0, "gravity": 0.7}


def split_rows(folder: Path, lookup: Path, nation: Nation, prior: Prior) -> Iterator[Row]:
    """For the district whose `flows.csv.gz` and `zones.parquet` are in the folder.

    If the prior has seen the district, its part for England and Wales is fitted again without it.
    """
    flows = read_input("cells", folder / "flows.csv.gz")
    links = read_lookup(lookup).drop_duplicates("lsoa").set_index("lsoa")
    ends = [flows[end].astype(str) for end in ("origin", "destination")]
    sent, received = (flows["value"].groupby(end).sum() for end in ends)
    blocks = {
        "coarse_flows": flows["value"].groupby([end.map(links["msoa"]) for end in ends]).sum(),
        "groups": links["msoa"],
    }
    margins = {"origins": sent, "destinations": received}
    cases = {
        "both": margins,
        "bothcoarse": margins | blocks,
        "nonecoarse": {"residents": sent, "jobs": received} | blocks,
    }
    zones = read_input("zones", folder / "zones.parquet")
    district = links["district"][sent.index[0]]
    if is_refitted := district in prior.areas:
        prior = _prior_without(nation, district)
    for name, given in cases.items():
        problem = build_problem(Inputs(zones=zones, **given))
        truth, known = (
            align_truth(flows, problem.origins, problem.destinations),
            problem.constraints,
        )
        row: Row = {"area": folder.name, "refitted": is_refitted, "constraints": name}
        yield row | {"model": MODEL} | score_draws(problem, truth, MODEL, draws=_DRAWS, prior=prior)
        if known.blocks:
            sums = known.blocks.sums.astype(float)
            totals = {axes: np.asarray(each, float) for axes, each in known.sums.items()}
            for model, power in _RIVALS.items():
                mean = fit_blocks(gravity(problem, power), known.blocks.labels, sums, totals)
                yield row | {"model": model} | score_mean(mean, truth)


def _prior_without(nation: Nation, district: str) -> Prior:
    rest = replace(nation, held_out=(*nation.held_out, district))
    return fit_prior(make_cases([*rest.fitted_districts(), *rest.conurbations()], ["polygons"]))
