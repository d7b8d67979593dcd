title: Suburb
origins: ends.csv
destinations: ends.csv
columns: {origins: leaving, destinations: arriving}
round: true
zones: zones.gpkg
area: ["007", "008", "009", "010"]
surroundings: true
open: true
draws: 8
runs: [overdispersed]
