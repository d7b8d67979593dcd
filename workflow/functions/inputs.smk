# The input and params functions of rules/inputs.smk.


def margin_inputs(wildcards):
    """The totals and, for a side that has none, the files that can list its zones."""
    city = city_of(wildcards)
    roles = ["origins", "destinations", "lookup"]
    if city.given.startswith("both"):
        return {role: city.file(role) or [] for role in roles}
    matrices = [cost.file for cost in map(city.cost, city.costs) if cost.file and cost.has_ids]
    inputs = {role: city.file(role) or [] for role in [*roles, "jobs", "zones"]}
    return {**inputs, "cost": city.path(matrices[0]) if matrices else []}
