# A made-up town, generated from this seed as raw files: OSM, boundaries, flows and jobs.
title: Demo town (synthetic)
synthetic_town: 1
# Villages and small towns lie around it, and commuters cross its boundary.
surroundings: true
# Its residents by mode are generated too. Walkers have paths of their own.
modes: true
mode_cost: {walk: network}
# So are a day's counts of all its traffic, of which journeys to work are only a part.
counts: synthetic
trips: work
costs:
  network:
    runs: [joint, baselines, comparison]
  straight:
    runs: [quick, brief_open]
# What if? Each is forecast from the main run, into results/demo/scenarios/<name>/.
scenarios:
  estate:
    title: a new estate
    origins: {W5A: 2}
    factors: [origins]
    balance: destinations
  closure:
    title: the middle bridge is closed
    network: [{name: Middle Bridge, change: close}]
