"""Fail unless the paper's 14 joint runs on the published cost converged and match its Table 2."""

import sys

import pandas as pd

metrics = pd.read_csv(sys.argv[1])
joint = metrics.query("model == 'harris-wilson' and cost == 'published' and quantity == 'table'")
print(joint[["run", "basis_size", "srmse", "rhat_max", "ess_min"]].to_string(index=False))

assert len(joint) == 14
assert (joint["rhat_max"] <= 1.01).all()
assert (joint["ess_min"] >= 400).all()
assert set(joint["basis_size"].dropna()) == {0, 182_988, 119_421, 74_314}

paper = pd.read_csv("ticodm/research/paper/paper_table.csv")
keys = ["model", "constraints", "intensity", "noise", "quantity"]
pairs = metrics.query("cost == 'published'").merge(paper, on=keys, suffixes=("", "_paper"))
assert len(pairs) == 38
held = pairs.query("model == 'ellam' or (quantity == 'table' and constraints != 'none')")
assert len(held) == 16
assert ((held["srmse"] - held["srmse_paper"]).abs() <= 0.03).all()
