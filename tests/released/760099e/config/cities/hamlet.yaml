total: 200
residents: residents.csv
jobs: workers.csv
zones: zones.gpkg
osm: streets.osm
homes: places.gpkg
workplaces: places.gpkg
network: {mode: cycle, measure: time}
runs: [quick]
