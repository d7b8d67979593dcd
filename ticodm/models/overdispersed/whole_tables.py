"""From an intensity on the field's list of pairs to tables over all of a problem's zones."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from ticodm.models.overdispersed.inference.evidence import Data, no_sums
from ticodm.models.overdispersed.prior.expectation import Expectation
from ticodm.problem.constraints import COLUMNS, Constraints
from ticodm.problem.observations.survey import Survey
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints
from ticodm.tables.conditional import ConditionalTables
from ticodm.tables.listed import ListedTables
from ticodm.tables.mixing import TableCheck
from ticodm.tables.pair_list import EveryPair, PairList, Values


class WholeTables:
    """A survey's trips are `seen` in every table, so only the others are drawn."""

    def __init__(self, problem: Problem, expectation: Expectation, data: Data) -> None:
        self._pairs, self._free, self._shape = data.pairs, data.free, problem.shape
        self._zones = expectation.rows, expectation.columns
        self.unseen, survey = problem.constraints, problem.observation(Survey)
        self.seen: Ints | int = 0
        if survey and data.surveyed and data.is_nested:
            self.seen = (survey.counts * survey.covered * self.unseen.free).astype(np.int64)
            self.unseen = self.unseen.less(self.seen, problem.origins, problem.destinations)

    def prepare(self, typical: Floats) -> None:
        """Make the sampler, which is tuned at a typical intensity."""
        self._source: ListedTables | ConditionalTables
        if isinstance(self._pairs, PairList) and self.unseen.summed_axes != (COLUMNS,):
            self._known = np.nonzero(self.unseen.known > 0)
            self._source = ListedTables(self._pairs, *self._free_sums(self.unseen))
        else:
            self._source = ConditionalTables(self.unseen, self.whole(typical))

    def draw(self, rng: Generator, intensities: Floats) -> Ints:
        if isinstance(self._source, ConditionalTables):
            tables = self._source.draw_each(rng, self.whole(intensities))
        else:
            free = [self._source.draw(rng, each * self._free) for each in intensities]
            tables = self._placed(np.stack(free) if len(free) > 1 else free[0][None])
            rows, columns = self._known
            tables[:, rows, columns] = self.unseen.known[rows, columns]
        return tables + self.seen if np.ndim(self.seen) else tables

    def check(
        self, rng: Generator, intensities: Callable[[int], Floats], draws: int
    ) -> TableCheck | None:
        is_listed = isinstance(self._source, ListedTables)

        def own(count: int) -> Floats:
            return intensities(count) * self._free if is_listed else self.whole(intensities(count))

        return self._source.check(rng, own, draws)

    def mean(self, intensity: Floats) -> Floats:
        """The fractional table that meets the constraints, at this intensity of the free trips."""
        given, none = self.unseen, np.zeros(0, np.int64)
        totals = {axes: each.astype(float) for axes, each in given.sums.items()}
        data = Data(
            EveryPair(self._shape), totals, given.free, none, none.astype(float), no_sums(0), []
        )
        seed = self.whole(intensity) * given.free
        free = replace(data, blocks=given.blocks).fit(
            seed, given.fixed.astype(float), tolerance=1e-9
        )
        return free + given.fixed + self.seen

    def whole(self, intensities: Floats) -> Floats:
        """In every cell, with the zones that have no trips put back."""
        return self._placed(self._pairs.expand(intensities))

    def _placed(self, tables: Values) -> Values:
        if tables.shape[-2:] == self._shape:
            return tables
        whole = np.zeros((*tables.shape[:-2], *self._shape), tables.dtype)
        whole[..., self._zones[0][:, None], self._zones[1]] = tables
        return whole

    def _free_sums(self, given: Constraints) -> tuple[Ints | None, Ints | None, int | None]:
        counts = given.known[self._known]
        rows, columns = (
            None
            if totals is None
            else (totals - np.bincount(zones, counts, len(totals)).astype(np.int64))[kept]
            for totals, zones, kept in zip(
                (given.origin_totals, given.destination_totals),
                self._known,
                self._zones,
                strict=True,
            )
        )
        return rows, columns, None if given.total is None else given.total - int(counts.sum())
