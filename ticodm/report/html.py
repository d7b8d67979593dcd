"""Filling the page's template, with its style and scripts inside it."""

import base64
import hashlib
import re
from collections.abc import Mapping
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup, escape

from ticodm.demo.names import LABEL
from ticodm.files.writing import write_text
from ticodm.inputs.account import amount_text
from ticodm.posterior.posterior import Posterior
from ticodm.posterior.summary import remarks_of
from ticodm.report import charts as axes
from ticodm.report.changes import change_view
from ticodm.report.explorer import mapped_geometry, pack_flows, segment_views, zone_map
from ticodm.report.findings import (
    SEEN_BY_PRIOR,
    Scored,
    compare,
    findings,
    given,
    has_intervals,
    model_name,
    partly_scored,
)
from ticodm.report.tally import crossing, evidence, flows_per_zone, length_chart, tally
from ticodm.report.traffic import traffic_view

_PAGE = Path(__file__).parent / "page"
_SCRIPTS = (
    "common.js",
    "flows.js",
    "viewport.js",
    "map.js",
    "list.js",
    "explorer.js",
    "streets.js",
)


def write_report(
    posterior: Posterior,
    path: Path,
    *,
    title: str,
    sources: Mapping[str, str | Path],
    cost_unit: str | None = None,
    scored: Scored | None = None,
    cores: int = 1,
) -> None:
    """Write the page. Of `sources`, the input files by role, it shows the names but no folder."""
    problem, summary = posterior.problem, posterior.summary
    truth = scored.truth if scored else None
    unknown = 0 if truth is None else int((truth.min(1) < 0).sum())
    cells, lengths = tally(posterior, truth, cores=cores)
    comparison = compare(posterior, scored) if scored else None
    verdicts = list(findings(summary, comparison["main"] if comparison else None))
    traffic = traffic_view(posterior)
    if traffic and traffic["verdict"]:
        verdicts.append(traffic["verdict"])
    if unknown:
        verdicts.append(partly_scored(unknown))
    if scored and scored.is_in_prior:
        verdicts.append(SEEN_BY_PRIOR)
    unit = "metres" if problem.cost_from_geometry else cost_unit or problem.cost_unit
    synthetic, remarks = f"{LABEL}.", remarks_of(summary)
    zones = zone_map(geometry) if (geometry := mapped_geometry(problem)) else None
    script = "\n".join((_PAGE / name).read_text(encoding="utf-8") for name in _SCRIPTS)
    page = _environment().get_template("report.html.jinja")
    text = page.render(
        title=title,
        summary=summary,
        model=model_name(summary["model"], summary["settings"]),
        has_intervals=has_intervals(summary),
        given=list(
            given(
                problem,
                summary["model"],
                is_split=bool(posterior.segments),
                is_forecast=bool(posterior.findings.forecast),
            )
        ),
        sources={role: Path(source).name for role, source in sources.items()},
        findings=verdicts,
        synthetic=synthetic if synthetic in problem.notes else None,
        notes=[note for note in remarks.notes if note != synthetic],
        readings=remarks.readings,
        account=[row for row in summary.get("account", ()) if row["read"] or row["not_used"]],
        zone_map=zones,
        changes=change_view(problem, posterior.findings.forecast, zones, unit),
        crossing=problem.space.has_external_zones
        and crossing(posterior, None if unknown else truth),
        evidence=evidence(posterior, cells),
        flows=pack_flows(problem, cells, truth),
        flows_per_zone=flows_per_zone(posterior.shape),
        lengths=length_chart(lengths, unit),
        segments=segment_views(posterior, unit, cores) if posterior.segments else None,
        traffic=traffic,
        comparison=comparison,
        style=(_PAGE / "style.css").read_text(encoding="utf-8"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    # A file name that is not UTF-8 reaches Python as surrogates, which cannot be written.
    write_text(path, text.encode(errors="replace").decode())


def _coded(text: str) -> Markup:
    """A message, with what it has between backticks set as code."""
    return Markup(re.sub("`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def _environment() -> Environment:
    environment = Environment(
        loader=FileSystemLoader(_PAGE),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = axes.number
    environment.filters["whole"] = "{:,.0f}".format
    environment.filters["amount"] = amount_text
    environment.filters["coded"] = _coded
    environment.globals |= {"WIDTH": axes.WIDTH, "HEIGHT": axes.HEIGHT}
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment
