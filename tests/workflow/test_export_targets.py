def test_an_exports_name_picks_its_run_and_format(study):
    names = ["agents-7.parquet", "ipf_straight_both/square.omx", "flows-2.gpkg", "validation.xlsx"]
    plan = study.run(*(f"results/demo/exports/{name}" for name in names), "--dry-run")
    for rule, run in {
        "export_agents": "overdispersed_straight_open",
        "export_square": "ipf_straight_both",
        "export_flows": "overdispersed_straight_open",
        "export_workbook": "overdispersed_straight_open",
    }.items():
        assert f"rule {rule}:\n    input: results/demo/runs/{run}/posterior.nc" in plan
