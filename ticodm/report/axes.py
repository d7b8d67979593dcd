"""Axes and paths for the page's charts, which are SVG so that Matplotlib need not load."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

WIDTH, HEIGHT = 460, 230


def round_step(least: float) -> float:
    """The smallest of 1, 2, 2.5 and 5 times a power of ten that is at least `least`."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(power * k for k in (1, 2, 2.5, 5, 10) if power * k >= least * (1 - 1e-9))


def number(value: float, digits: int = 3) -> str:
    """So many significant digits, or all that stand before the point, and no exponent."""
    places = max(digits - 1 - math.floor(math.log10(abs(value))), 0) if value else 0
    return f"{value:,.{places}f}"


@dataclass(frozen=True)
class Axes:
    """From zero to these values, on a plot of WIDTH by HEIGHT."""

    right: float
    top: float

    def x(self, value: float) -> float:
        return round(WIDTH * float(value) / self.right, 1)

    def y(self, value: float) -> float:
        return round(HEIGHT * (1 - float(value) / self.top), 1)

    def points(self, xs: Iterable[float], ys: Iterable[float]) -> str:
        return " ".join(f"{self.x(x)},{self.y(y)}" for x, y in zip(xs, ys, strict=True))

    @property
    def x_ticks(self) -> list[tuple[float, str]]:
        return [(self.x(value), label) for value, label in _ticks(self.right)]

    @property
    def y_ticks(self) -> list[tuple[float, str]]:
        return [(self.y(value), label) for value, label in _ticks(self.top)]


def _ticks(end: float) -> list[tuple[float, str]]:
    step = round_step(end / 6)
    return [(k * step, f"{k * step:,.10g}") for k in range(int(end / step + 1e-9) + 1)]
