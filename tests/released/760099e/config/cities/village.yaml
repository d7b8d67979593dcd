title: Village
origins: residents.csv
destinations: workers.csv
jobs: workers.csv
columns: {origins: people, zones: zone, cost.origin: a, cost.destination: b}
absent_costs: reverse
zones: zones.gpkg
centroids: centroids.gpkg
cells: cells.csv
coarse_flows: coarse.csv
groups: groups.csv
within_share: 0.35
base: old_base.csv
base_zones: renamed.csv
base_drift: 2
survey: survey.csv
bands: bands.csv
segments: modes.csv
destination_segments: arriving_modes.csv
segment_mode: {Fiets: bicycle}
mode_cost: {walk: minutes.csv}
departures: departures.csv
truth: flows.csv
seed: 2
draws: 8
runs: [overdispersed]
costs:
  minutes: {file: one_way.csv, unit: minutes, mean_cost: 6.5, mean_cost_error: 0.5}
