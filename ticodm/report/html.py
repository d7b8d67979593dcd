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
from ticodm.posterior.posterior import StoredRun
from ticodm.posterior.summary import LEFT_OUT, remarks_of
from ticodm.remarks import texts
from ticodm.report import charts
from ticodm.report.changes import change_view
from ticodm.report.explorer import mapped_geometry, pack_flows, segment_views, zone_map
from ticodm.report.findings import (
    SEEN_BY_PRIOR,
    Scored,
    compare_runs,
    has_intervals,
    model_inputs,
    model_name,
    partly_scored,
    verdicts_on,
)
from ticodm.report.periods import period_rows, traffic_shares
from ticodm.report.tally import crossing_view, evidence_view, flows_per_zone, length_chart, tally
from ticodm.report.traffic import traffic_view

_PAGE = Path(__file__).parent / "page"
# They are joined into one script, in this order.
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
    posterior: StoredRun,
    path: Path,
    *,
    title: str,
    sources: Mapping[str, str | Path],
    cost_unit: str | None = None,
    scored: Scored | None = None,
    cores: int = 1,
) -> None:
    """Write a run's report to `path`, as one HTML file that needs no network.

    `sources` are the input files by role, of which the page shows the names but no folder. With
    `scored`, the run is also compared with the true table and with other runs.
    """
    problem = posterior.problem
    summary = posterior.summary
    truth = scored.truth if scored else None
    unscored_origins = 0 if truth is None else int((truth.min(1) < 0).sum())
    cells, lengths = tally(posterior, truth, cores=cores)
    comparison = compare_runs(posterior, scored) if scored else None
    verdicts = list(verdicts_on(summary, comparison["main"] if comparison else None))
    traffic = traffic_view(posterior)
    if traffic and traffic["verdict"]:
        verdicts.append(traffic["verdict"])
    if unscored_origins:
        verdicts.append(partly_scored(unscored_origins))
    if scored and scored.is_in_prior:
        verdicts.append(SEEN_BY_PRIOR)
    unit = "metres" if problem.cost_from_geometry else cost_unit or problem.cost_unit
    synthetic = f"{LABEL}."
    remarks = remarks_of(summary)
    notes = [
        remark.text for remark in remarks if remark.kind == "note" and remark.topic != LEFT_OUT
    ]
    geometry = mapped_geometry(problem)
    zones = zone_map(geometry) if geometry else None
    crossing = None
    if problem.space.has_external_zones:
        crossing = crossing_view(posterior, None if unscored_origins else truth)
    told = model_inputs(
        problem,
        summary["model"],
        is_split=bool(posterior.segments or posterior.periods),
        is_forecast=bool(posterior.findings.forecast),
    )
    script = "\n".join((_PAGE / name).read_text(encoding="utf-8") for name in _SCRIPTS)
    page = _environment().get_template("report.html.jinja")
    text = page.render(
        title=title,
        summary=summary,
        model=model_name(summary["model"], summary["settings"]),
        has_intervals=has_intervals(summary),
        given=list(told),
        sources={role: Path(source).name for role, source in sources.items()},
        findings=verdicts,
        synthetic=synthetic if synthetic in problem.notes else None,
        notes=[note for note in notes if note != synthetic],
        readings=texts(remarks, "reading"),
        account=[row for row in summary.get("account", ()) if row["read"] or row["not_used"]],
        zone_map=zones,
        changes=change_view(problem, posterior.findings.forecast, zones, unit),
        crossing=crossing,
        evidence=evidence_view(posterior, cells),
        flows=pack_flows(problem, cells, truth),
        flows_per_zone=flows_per_zone(posterior.shape),
        lengths=length_chart(lengths, unit),
        segments=segment_views(posterior, unit, cores) if posterior.segments else None,
        periods=period_rows(posterior),
        cost_unit=unit,
        traffic_shares=traffic_shares(posterior),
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
    """Jinja's environment for the templates in page/, with their filters and with escaping on."""
    environment = Environment(
        loader=FileSystemLoader(_PAGE),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = charts.number
    environment.filters["whole"] = "{:,.0f}".format
    environment.filters["amount"] = amount_text
    environment.filters["coded"] = _coded
    environment.globals |= {"WIDTH": charts.WIDTH, "HEIGHT": charts.HEIGHT}
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment
