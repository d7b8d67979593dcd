# The input and params functions of rules/geography.smk.


def graph_settings(wildcards):
    """The network's settings, less those that matter only once routes are sought."""
    network = city_of(wildcards).settings.network
    return network.model_dump(exclude={"measure", "far_snap", "max_snap"})


def streets_for_fallback(wildcards):
    """The road graph, unless the city's own files give all its facilities."""
    city = city_of(wildcards)
    is_extracted = city.has("osm") and not (city.has("homes") and city.has("workplaces"))
    return f"results/{city.name}/geography/network.npz" if is_extracted else []


def cost_inputs(wildcards):
    """The uncorrected matrix and, if it is to be corrected, what that takes."""
    city, cost = city_of(wildcards), cost_of(wildcards)
    folder = f"results/{city.name}"
    inputs = {"totals": f"{folder}/inputs/totals.json"}
    if cost.file:
        inputs["matrix"] = city.path(cost.file)
    else:
        source = cost.source if city.has_facilities else "zones"
        inputs["matrix"] = f"{folder}/geography/costs/{source}.csv"
        inputs["matrix_notes"] = f"{folder}/geography/costs/{source}.json"
    if cost.edge_correction.method != "none":
        inputs["zones"] = f"{folder}/inputs/zones.parquet"
        inputs["facilities"] = f"{folder}/geography/facilities.parquet"
    if cost.edge_correction.method == "file":
        inputs["factors"] = city.path(cost.edge_correction.file)
    return inputs


def edge_settings(wildcards):
    edge = cost_of(wildcards).edge_correction
    return [] if edge.method == "none" else edge.model_dump(exclude={"file"})


def geography_targets(city):
    if city.settings.large:
        return []
    folder = f"results/{city.name}"
    figures = ["geography", "ripley", "edge_factors"] if city.has_facilities else []
    return [
        *(f"{folder}/costs/{cost}.csv" for cost in city.costs if not city.is_skimmed(cost)),
        *(f"{folder}/figures/{figure}.png" for figure in figures),
    ]


def plotted_correction(wildcards):
    """The city's correction or, if it computes none, what Ripley's would be."""
    edge = city_of(wildcards).settings.edge_correction.model_dump(exclude={"file"})
    return edge if edge["method"] == "share" else {**edge, "method": "ripley"}
