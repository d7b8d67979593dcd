origins: residents.csv
jobs: workers.csv
cost: minutes.csv
cost_unit: minutes
route_shares: shares.csv
runs: [quick]
