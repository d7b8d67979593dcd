title: A transport model
origins: residents.csv
destinations: workers.csv
network: gmns
counts: counts.csv
count_factor: 1
trips: all
base: base.csv
truth: flows.csv
draws: 8
runs: [overdispersed]
scenarios:
  estate:
    title: a new estate
    origins: estate.csv
    balance: destinations
    draws: 0
  closure:
    network: [{link_id: 9, change: close}]
    drift: 0.5
    elasticity: -0.8
    elasticity_error: 0.1
