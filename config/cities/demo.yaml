# A made-up town, generated from this seed as raw files: OSM, boundaries, flows and jobs.
title: Demo town (synthetic)
synthetic_town: 1
costs:
  network:
    runs: [joint, baselines, comparison]
  straight:
    runs: [quick]
