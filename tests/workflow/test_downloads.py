"""`snakemake <city>` against a server on loopback."""

import hashlib
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest


@pytest.fixture
def address(study):
    """Serves the village's raw files, which are then no longer under resources/."""
    study.write_village()
    served = (study.path / "resources").rename(study.path / "served")
    handler = partial(SimpleHTTPRequestHandler, directory=served)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_city_downloads_what_it_lacks_and_says_where_the_rest_goes(study, address):
    flows = (study.path / "served/v/flows.csv").read_bytes()
    row = f"v/flows.csv\t{hashlib.sha256(flows).hexdigest()}\t{address}/v/flows.csv"
    study.write("config/sources.tsv", f"file\tsha256\turl\tcut_from\n{row}\n")
    city = {"flows": "v/flows.csv", "zones": "v/zones.geojson", "runs": []}
    study.write("config/cities/village.yaml", city)
    (study.path / "data").mkdir()

    output = study.run(
        "village", "--keep-going", status=1, env={"TICODM_DATA": "data", "no_proxy": "127.0.0.1"}
    )

    assert (study.path / "resources/v/flows.csv").read_bytes() == flows
    assert (study.path / "results/village/inputs/truth.npy").is_file()
    assert "Put it at resources/v/zones.geojson" in output
    assert not list((study.path / "data").iterdir())
