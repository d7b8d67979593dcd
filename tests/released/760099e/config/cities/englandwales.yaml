# All 7,201 MSOAs as one table, Census 2011: 21.6 million people with a fixed workplace there.
# The default prior is fitted on some of these flows, so the scores flatter it.
title: England and Wales
origins: national/residents_2011.csv
destinations: national/workers_2011.csv
zones: ons/msoa_boundaries_2011.zip
centroids: ons/msoa_centroids_2011.zip
truth: national/flows_2011.csv.gz
large: true
draws: 40
runs: [overdispersed]
