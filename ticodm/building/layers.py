"""Joining a run's periods, and what is known of each layer, to its problem."""

from dataclasses import replace

from ticodm.inputs.account import AccountBook
from ticodm.inputs.declaration import Inputs
from ticodm.problem.problem import Problem
from ticodm.support.clock import Period


def with_layers(problem: Problem, inputs: Inputs, book: AccountBook) -> Problem:
    """The problem with its periods."""
    periods = []
    for name, times in (inputs.period or {}).items():
        start, end = (60 * int(time[:2]) + int(time[3:]) for time in times.split("-"))
        periods.append(Period.between(name, start, end))
    return replace(problem, space=replace(problem.space, periods=tuple(periods)))
