"""The public `Posterior`, and the ways to get one: open a folder, run a sampler, or forecast.

Opening a result must load neither Numba nor pandas, so whatever needs them is imported on use.
"""

import shutil
import tempfile
import time
import weakref
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ticodm.errors import InputError, require_whole
from ticodm.exports.formats import (
    FORMATS,
    ExportOptions,
    require_geometry,
    with_facilities,
    write_export,
)
from ticodm.files.decoding import file_digest
from ticodm.inputs.declaration import Scenario
from ticodm.models.sampler import Sampler
from ticodm.posterior.posterior import DEFAULT_LEVEL, StoredRun, open_run
from ticodm.support.cores import allowed_cores, using_cores

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


# The export format that each suffix stands for.
_SUFFIXES = {
    ".csv": "agents",
    ".parquet": "agents",
    ".xml": "matsim",
    ".omx": "omx",
    ".gpkg": "gpkg",
    ".fma": "visum",
    ".mtx": "visum",
    ".xlsx": "xlsx",
}


class Posterior(StoredRun):
    """Draws of a table and its parameters. Get one from `reconstruct` or `open_posterior`.

    The draws stay on disk and are read a piece at a time, so a result of any size is cheap to hold.

    Attributes:
        draws: The number of tables, over all chains. With none, there is only the expected table.
        folder: Where the run's files are.
        periods: The names of the periods of the day, if the run was given any.
        segments: The names of the modes or types of person, if the run was given any.
        summary: The run's settings, notes, versions and diagnostics.
    """

    def sums(
        self, origins: Any = None, destinations: Any = None, level: float = DEFAULT_LEVEL
    ) -> "pd.DataFrame":
        """Trips between groups of zones, with intervals from adding up each draw on its own.

        Adding the ends of cells' intervals would be wrong, since flows rise and fall together.

        Args:
            origins: A zone id or a list of them, which make one group; or a dictionary or Series
                from zone to group, or from group to a list of zones. By default, all zones.
            destinations: The groups of destinations, in any of those forms.
            level: The share of the draws that an interval holds.

        Returns:
            A row for each pair of groups, indexed by them, with `mean`, `lower` and `upper`.
        """
        from ticodm.posterior.flows import group_sums

        return group_sums(self, origins, destinations, level)

    def flows(self, level: float = DEFAULT_LEVEL, *, geometry: bool = False) -> "pd.DataFrame":
        """A row for each pair: `origin`, `destination`, `mean`, `lower` and `upper`.

        As in flows.csv, a large table leaves out the pairs that are empty in every draw. In a run
        with no draws, the bounds are NaN.

        Args:
            level: The share of the draws that an interval holds.
            geometry: Whether to give a GeoDataFrame, with a straight line for each pair.
        """
        from ticodm.posterior.flows import long_flows

        return long_flows(self, level, require_geometry(self, "a line") if geometry else None)

    def links(self, level: float = DEFAULT_LEVEL, *, by_period: bool = False) -> "pd.DataFrame":
        """A row for each link of the network, with the columns of links.csv.

        Args:
            level: The share of the draws that an interval holds.
            by_period: Whether to give a row for each period and class, as in link_periods.csv.
        """
        from ticodm.posterior.links import link_frame

        return link_frame(self, level, by_layer=by_period)

    def turns(self, level: float = DEFAULT_LEVEL, *, by_period: bool = False) -> "pd.DataFrame":
        """A row for each turn at a junction, with the columns of turns.csv.

        Args:
            level: The share of the draws that an interval holds.
            by_period: Whether to give a row for each period and class, as in turn_periods.csv.
        """
        from ticodm.posterior.links import turn_frame

        return turn_frame(self, level, by_layer=by_period)

    def select_link(self, link: Any, level: float = DEFAULT_LEVEL) -> "pd.DataFrame":
        """The pairs whose routes use a link, with the largest flow first.

        Args:
            link: A link's id, or a tuple of its two nodes. A list of those gives their sum.
            level: The share of the draws that an interval holds.

        Returns:
            `origin`, `destination`, the `share` of that pair's trips on the link, and the `mean`,
            `lower` and `upper` of their vehicles. The means add up to the link's. A trip
            counts once for each of the links that it uses, so with several `share` can be above 1.
        """
        from ticodm.posterior.select_link import select_link

        return select_link(self, link, level)

    def plot(self, largest: int = 150, *, ax: "Axes | None" = None) -> "Axes":
        """Map the largest mean flows between different zones, over the zones.

        Args:
            largest: How many flows to draw.
            ax: The Matplotlib axes to draw on; by default, those of a new figure.
        """
        from ticodm.figures.maps import plot_flows

        require_geometry(self, "a map")
        return plot_flows(self.problem, self.cell_means(), largest, ax)

    def export(
        self,
        path: str | Path,
        format: str | None = None,
        *,
        draw: int | Sequence[int] = (),
        homes: str | Path | None = None,
        workplaces: str | Path | None = None,
        **options: Any,
    ) -> Path:
        """Write the file that `ticodm export` would, and return its path.

        Args:
            path: The file to write.
            format: "agents", "matsim", "omx", "gpkg", "visum", "sumo" or "xlsx". By default the
                suffix decides, and .xml is for "matsim".
            draw: The draw, from 0; omx and gpkg take several.
            homes: A file of the facilities at which agents live.
            workplaces: A file of the facilities at which they work.
            **options: The command's other options, such as `period`, `mean` and `square`.
        """
        path = Path(path)
        format_name = _export_format(path, format)
        draws = draw if isinstance(draw, Sequence) else [draw]
        files = [None if file is None else Path(file) for file in (homes, workplaces)]
        export_options = with_facilities(format_name, ExportOptions(draws, **options), self, *files)
        write_export(format_name, self, export_options, path)
        return path

    def forecast(
        self,
        *,
        prior: str | Path | None = None,
        draws: int | None = None,
        seed: int = 0,
        cores: int | None = None,
        out: str | Path | None = None,
        **changes: Any,
    ) -> "Posterior":
        """Pivot this run to a scenario. The result is a run like any other, and has a `change`.

        Args:
            prior: The file of this run's prior, if that was your own.
            draws: By default this run's, or half for a large table. With 0, the expected table.
            seed: For the whole-number tables. The drift and the changes do not depend on it.
            cores: The most cores to use. By default, all that the process is allowed.
            out: The folder for the results; by default a temporary one.
            **changes: The options of `ticodm forecast`, such as `origins`, `jobs`, `cost`,
                `network`, `zones`, `drift` and `elasticity`, in the forms that `reconstruct`
                takes. List only what changes. A Series or a column named `factor` holds growth
                factors, as do the inputs that `factors` names.

        Raises:
            InputError: Before any sampling, if the scenario cannot be used.
        """
        return forecast_run(
            self, Scenario(**changes), prior=prior, draws=draws, seed=seed, cores=cores, out=out
        )

    def change(self, of: str = "flows") -> "pd.DataFrame":
        """What a forecast's scenario changes, beside doing nothing, with 90% intervals.

        Args:
            of: "flows" for the expected trips of each pair, "links" for the vehicles on each
                link, or "totals" for the trips, their mean length and cost, and the share of them
                that stay in their zone and in the area.

        Returns:
            The `mean`, `lower` and `upper` of each change, and the value `before` it.
        """
        from ticodm.posterior.flows import change_frame

        if not self.is_whole:
            raise InputError(
                "A change belongs to the whole run, and not to one of its segments or periods."
            )
        return change_frame(self, of)

    def _repr_html_(self) -> str:
        """The table of the run's main facts that a notebook shows."""
        summary = self.summary
        checks = " ".join(summary["warnings"]) or "No check of the inputs or the sampling failed."
        draws = f"{self.draws:,}" if self.draws else "None: only the expected table"
        methods = "mean(), interval(), draw()" if self.draws else "mean()"
        facts = {
            "Table": f"{self.shape[0]:,} origins × {self.shape[1]:,} destinations",
            "Trips": f"{summary['trips']:,.0f}",
            "Draws": f"{draws} of the {summary['model']} model",
            "Checks": checks,
            "Notes": " ".join(note for note in summary["notes"] if note not in summary["warnings"]),
            "Folder": str(self.folder),
            "Next": f"{methods}, sums(), flows(), plot(), export()",
        }
        cell = 'style="text-align: left; vertical-align: top"'
        rows = (
            f"<tr><th {cell}>{heading}</th><td {cell}>{escape(text)}</td></tr>"
            for heading, text in facts.items()
            if text
        )
        return f"<table><caption {cell}><b>ticodm.Posterior</b></caption>{''.join(rows)}</table>"


def open_posterior(path: str | Path) -> Posterior:
    """Open the folder that a run wrote, or its posterior.nc."""
    return Posterior(open_run(path).path)


def forecast_run(
    base: StoredRun,
    scenario: Scenario,
    *,
    prior: str | Path | None,
    draws: int | None,
    seed: int,
    cores: int | None,
    out: str | Path | None,
    progress: bool = False,
) -> Posterior:
    """Pivot the `base` run to a scenario, and store the result. See `Posterior.forecast`."""
    from ticodm.forecast.sampler import check_apart, forecast_draws, prepare_forecast
    from ticodm.posterior.store import CHANGES, check_folder

    files = scenario.inputs().files()
    cpu_start = time.process_time()
    if out is not None:
        check_apart(base, out)
        check_folder(out, files.values(), more=[CHANGES])
    draws = forecast_draws(base, draws)
    seed = require_whole(seed, "seed", least=0)
    cores = allowed_cores(cores)
    with using_cores(cores):
        sampler = prepare_forecast(base, scenario, draws=draws, prior=prior)
    settings = {"draws": draws, "seed": seed, "cores": cores, "progress": progress}
    return draw_posterior(sampler, out, files, **settings, cpu_start=cpu_start)


def draw_posterior(
    sampler: Sampler, out: str | Path | None, files: Mapping[str, Path], **settings: Any
) -> Posterior:
    """Run a sampler into the folder `out`, or a temporary one that lasts as long as the result.

    `files` are the input files by role, for the summary. `settings` go to `run_sampler`.
    """
    from ticodm.posterior.run import run_sampler

    def run_in(folder: Path) -> Posterior:
        """Run the sampler into `folder`, with the input files' digests, and open the result."""
        digests = {name: file_digest(path) for name, path in files.items() if path.is_file()}
        stored = run_sampler(sampler, folder, inputs=digests, **settings)
        posterior = Posterior(stored.path)
        # A large problem takes seconds to read back.
        posterior.problem = sampler.problem
        posterior.findings = sampler.findings
        return posterior

    if out is not None:
        return run_in(Path(out))
    scratch = Path(tempfile.mkdtemp(prefix="ticodm-"))
    try:
        posterior = run_in(scratch)
    except BaseException:
        shutil.rmtree(scratch, ignore_errors=True)
        raise
    weakref.finalize(posterior, shutil.rmtree, scratch, ignore_errors=True)
    return posterior


def _export_format(path: Path, chosen: str | None) -> str:
    """The name of the format that the user chose, or else of the one that the suffix stands for."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    name = chosen or _SUFFIXES.get(suffix, "")
    if name not in FORMATS:
        choices = ", ".join(FORMATS)
        raise InputError(f"Cannot tell which format {path} should have. Name one of {choices}.")
    return name
