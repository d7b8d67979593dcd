# 179 census tracts, 2015. With no OSM file the costs are straight lines.
title: Washington, DC
flows: washington/flows.csv
zones: washington/zones.geojson
draws: 2000
