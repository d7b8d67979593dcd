# A county of the United States needs only its code and a year. Its tracts are open to the rest
# of the state, and the LODES flows score the run.
title: Providence County
county: "44007"
year: 2019
# TIGER/Line tracts with a fixed address, in place of the Census Bureau's cartographic file.
zones: lodes/ri_tracts.geojson
draws: 2000
runs: [open_and_gravity]
