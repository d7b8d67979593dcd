# The figures of a city's geography.


rule geography_map:
    """Map the facilities, the network and a few routes."""
    input:
        zones="results/{city}/inputs/zones.parquet",
        facilities="results/{city}/geography/facilities.parquet",
        network=built("geography/network.npz", when=["osm"]),
    output:
        "results/{city}/figures/geography.pdf",
        png=report(
            "results/{city}/figures/geography.png",
            caption=str(CAPTIONS / "geography.rst"),
            category="{city}",
        ),
    log:
        "logs/{city}/figures/geography.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=demand("mem_mb", "geography"),
        runtime=demand("runtime", "geography"),
    params:
        step=step("ticodm/study/steps/geography.py::draw_geography"),
        labels=figure_labels,
    script:
        "../scripts/step.py"


rule ripley_plot:
    """Plot Ripley's K with its simulation envelope."""
    input:
        zones="results/{city}/inputs/zones.parquet",
        facilities="results/{city}/geography/facilities.parquet",
    output:
        "results/{city}/figures/ripley.pdf",
        png=report(
            "results/{city}/figures/ripley.png",
            caption=str(CAPTIONS / "ripley.rst"),
            category="{city}",
        ),
    log:
        "logs/{city}/figures/ripley.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=demand("mem_mb", "geography"),
        runtime=demand("runtime", "geography"),
    params:
        step=step("ticodm/study/steps/geography.py::draw_ripley"),
        settings=plotted_correction,
        seed=setting("seed"),
        labels=figure_labels,
    script:
        "../scripts/step.py"


rule edge_factor_map:
    """Map the factors of an edge correction."""
    input:
        zones="results/{city}/inputs/zones.parquet",
        facilities="results/{city}/geography/facilities.parquet",
    output:
        "results/{city}/figures/edge_factors.pdf",
        png=report(
            "results/{city}/figures/edge_factors.png",
            caption=str(CAPTIONS / "edge_factors.rst"),
            category="{city}",
        ),
    log:
        "logs/{city}/figures/edge_factors.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=demand("mem_mb", "geography"),
        runtime=demand("runtime", "geography"),
    params:
        step=step("ticodm/study/steps/geography.py::draw_factors"),
        settings=plotted_correction,
        labels=figure_labels,
    script:
        "../scripts/step.py"
