# Settings for every city. docs/configuration.md describes each key.
version: 1

# What `snakemake --cores N` builds, as far as the raw files are on disk.
# `snakemake --cores N <city>` builds any city of config/cities/, downloading what it lacks.
cities: [demo, cambridge, newport]

# One job for each chain of a run, for clusters. The draws are the same either way.
chain_jobs: false

# Defaults, which a city's file may set for itself.
seed: 1
draws: null  # 4,000, or 2,000 for a synthetic town
runs: [short]
facilities:
  per_zone: 20
network:
  mode: drive
  measure: distance
edge_correction:
  method: none

# A line is one run for each combination of its values, on each cost that takes the list.
run_lists:
  quick:
    - {model: ipf, draws: 4}
    - {model: overdispersed}
  overdispersed:
    - {model: overdispersed}
  # Draws of an open run are independent, so it needs fewer.
  brief_open:
    - {model: overdispersed, constraints: open, draws: 800}
  # Providence has its own list, so that a study may redefine `quick` for closed runs alone.
  open_and_gravity:
    - {model: ipf, draws: 4}
    - {model: overdispersed}
  short:
    - {model: ipf, draws: 4}
    - {model: harris-wilson, intensity: total, noise: high}
    - {model: overdispersed}
  # The 14 joint runs of the paper's Table 2.
  joint:
    - model: harris-wilson
      constraints: [none, total, rows, both, both10, both20]
      intensity: total
      noise: [low, high]
      options: {keep_intensity: true}
    - model: harris-wilson
      constraints: rows
      intensity: rows
      noise: [low, high]
      options: {keep_intensity: true}
  # The intensity-only models that the paper compares with.
  baselines:
    - {model: ellam, constraints: none, intensity: [total, rows], noise: [low, high]}
    # Ten draws from each of 100 networks.
    - model: gaskin
      constraints: none
      intensity: [total, rows]
      noise: [low, high, learned]
      draws: 1000
  # What practitioners use today, and the default model, on the paper's constraints.
  comparison:
    - {model: ipf, constraints: [rows, both, both10, both20], draws: 4}
    - {model: overdispersed, constraints: [rows, both, both10, both20]}
  # What `snakemake edge_corrections` runs under each correction.
  edge_corrections:
    - {model: ipf, constraints: [rows, both], draws: 4}
    - {model: overdispersed, constraints: [rows, both]}
    - {model: harris-wilson, constraints: [rows, both], intensity: total, noise: high}
