"""A city with `draws: 0`."""

CITY = {"flows": "v/flows.csv", "zones": "v/zones.geojson", "draws": 0, "runs": ["overdispersed"]}


def test_it_is_scored_and_reported_with_no_kernels_chains_or_figures(study):
    study.write_village()
    study.write("config/cities/village.yaml", CITY)
    output = study.run("village", "--config", "chain_jobs=true")
    assert not any(f"{rule}:" in output for rule in ("rule kernels", "rule chain", "tsne_figure"))
    (row,) = study.rows("results/village/metrics.csv")
    assert (row["quantity"], row["draws"], row["cp90"], row["crps"]) == ("table", "0", "", "")
    assert 0 < float(row["srmse"]) < 1
    page = (study.path / "results/village/report.html").read_text()
    assert "one expected table" in page and "Checked against the true table" in page
