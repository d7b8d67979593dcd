"""One row for each commuter, as CSV or Parquet."""

import json
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from ticodm.exports.population import Population
from ticodm.exports.stream import new_stream
from ticodm.files.spreadsheet import as_text


def write_agents(population: Population, path: Path) -> None:
    """Parquet if the name says so, else CSV."""
    is_parquet = path.suffix.lower() in (".parquet", ".pq")
    origins, destinations = (
        pa.array(zones if is_parquet else map(as_text, zones), pa.string())
        for zones in (population.problem.origins, population.problem.destinations)
    )
    schema = _schema(population)
    new_writer = pyarrow.parquet.ParquetWriter if is_parquet else pyarrow.csv.CSVWriter
    with new_stream(path) as file, new_writer(file, schema) as writer:
        for batch in population:
            zones = origins.take(batch.home_zones), destinations.take(batch.work_zones)
            points = [each for each in (batch.homes, batch.workplaces) if each is not None]
            columns = [batch.numbers, *zones, *(axis for each in points for axis in each.T)]
            writer.write_batch(pa.record_batch(columns, schema=schema))


def _schema(population: Population) -> pa.Schema:
    layout = population.problem.layout
    fields = [("agent", pa.int64()), ("home_zone", pa.string()), ("work_zone", pa.string())]
    if layout:
        fields += [(name, pa.float64()) for name in ("home_x", "home_y", "work_x", "work_y")]
    facts = {
        "crs": layout and layout.crs,
        "draw": population.draw,
        "seed": population.seed,
        "notes": population.problem.notes,
    }
    return pa.schema(fields, metadata={"ticodm": json.dumps(facts)})
