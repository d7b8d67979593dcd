"""The inputs that a model has no use for, with the reasons that a run's account gives."""

from ticodm.problem.problem import Problem

OBSERVATIONS = ("base", "survey", "bands", "within_share", "mean_cost", "counts", "ends_error")
PLACES = ("zones", "centroids", "cost_unit")


def unused_by(sampler: object, problem: Problem) -> dict[str, str]:
    """A model that says nothing of this is taken for a plain one."""
    own: dict[str, str] | None = getattr(sampler, "unused", None)
    return unused_by_plain_model(problem) if own is None else own


def unused_by_plain_model(problem: Problem) -> dict[str, str]:
    """For a model that reads only the constraints, the costs and the zones' sizes."""
    found = dict.fromkeys(OBSERVATIONS, "only the overdispersed model takes it")
    found["cost_unit"] = "this model takes costs in any unit"
    found["trips"] = "this model treats all kinds of trip alike, though its exports do not"
    if problem.has_external_zones:  # the map decides which zones are merged
        return found
    is_routed = problem.account.entry("network") is not None
    if not (problem.cost_from_geometry or is_routed):
        found |= dict.fromkeys(("zones", "centroids"), "beside costs, it only draws the maps")
    if problem.account.entry("zones"):
        found["centroids"] = "this model measures its distances between the zones"
    return found


def jobs_beside_totals(problem: Problem) -> dict[str, str]:
    """For a model whose destinations' sizes are their totals, where it has those."""
    if problem.constraints.destination_totals is None:
        return {}
    return {"jobs": "the destination totals already say how many trips end in each zone"}
