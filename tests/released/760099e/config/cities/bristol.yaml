county: "44001"
year: 2021
level: block-group
trip_ends: od
runs: [open_and_gravity]
