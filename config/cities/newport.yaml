# The 13 MSOAs that the OSM extract reaches, Census 2011.
title: Newport
area: [W02000354, W02000355, W02000356, W02000357, W02000358, W02000359, W02000360,
       W02000361, W02000362, W02000363, W02000364, W02000365, W02000366]
flows: newport/flows.csv
jobs: newport/jobs.csv
zones: newport/zones.geojson
osm: newport/newport.osm.pbf
