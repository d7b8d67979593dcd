"""Each observation beside the same figures of the mean table."""

from typing import Any

from ticodm.posterior.posterior import Posterior
from ticodm.report.axes import number
from ticodm.report.tally import Flows


def evidence(posterior: Posterior, flows: Flows) -> list[dict[str, Any]]:
    problem, found = posterior.problem, []
    if not problem.observations or posterior.summary["model"] != "overdispersed":
        return []
    is_whole = len(flows.rows) == problem.cost.size  # which saves reading the draws again
    table = flows.trips.mean.reshape(problem.shape) if is_whole else posterior.cell_means()
    for observation in problem.observations:
        if not (comparison := observation.compare(problem, table)):
            continue
        labels, observed, fitted, are_shares = comparison
        longest = max(observed.max(), fitted.max(), 1e-12)
        rows = [
            {
                "label": label,
                "figures": [f"{each:.1%}" if are_shares else number(each) for each in pair],
                "widths": [round(100 * each / longest, 1) for each in pair],
            }
            for label, *pair in zip(labels, observed, fitted, strict=True)
        ]
        title = observation.describe(problem)
        found.append({"title": title[0].upper() + title[1:], "rows": rows})
    return found
