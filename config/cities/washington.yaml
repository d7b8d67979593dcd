# 179 census tracts, 2015. With no OSM file the costs are straight lines.
title: Washington, DC
# This one cannot be downloaded; docs/configuration.md says how it is made.
flows: washington/flows.csv
zones: washington/zones.geojson
draws: 2000
