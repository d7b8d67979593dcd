origins: ends.csv
destinations: ends.csv
columns: {origins: leaving, destinations: arriving}
ends_error: 0.2
network: town_net.tntp
network_units: km
toll_weight: 0.02
distance_weight: 0.04
assign: true
no_intrazonal: true
draws: 0
runs: [overdispersed]
