"""Making totals whole numbers, and making the two margins agree."""

import numpy as np
import pandas as pd

from ticodm.errors import InputError
from ticodm.files.ids import in_order
from ticodm.inputs.account import AccountBook
from ticodm.inputs.labelled import Counts
from ticodm.inputs.rounding import round_keeping_sum
from ticodm.problem.zones import Side
from ticodm.support.arrays import Floats

_LARGE_RESCALING = 0.05


def rounded(
    sent: Counts | None, received: Counts | None, book: AccountBook
) -> tuple[Counts | None, Counts | None]:
    """Whole margins that keep their sums. Two sums less than a trip apart become one."""
    sums = [float(margin.values.sum()) for margin in (sent, received) if margin]
    whole = [size for size in sums if size % 1 == 0]
    common = round((whole or [sum(sums) / len(sums)])[0]) if sums and np.ptp(sums) < 1 else None

    def each(margin: Counts | None, name: str) -> Counts | None:
        if margin is None or not (margin.values % 1).any():
            return margin
        ids = in_order(margin.ids)  # so that the order of the rows breaks no tie
        values = round_keeping_sum(margin.on(ids, margin.source), common)
        book.rescaled(name, "rounding", margin.values.sum(), values.sum())
        book.notes.append(
            f"The {name} were rounded to whole numbers, from a sum of "
            f"{margin.values.sum():,.2f} to {values.sum():,.0f}."
        )
        return Counts(margin.source, pd.Index(ids), values)

    return each(sent, "origins"), each(received, "destinations")


def balanced(
    sent: Counts | None,
    received: Counts | None,
    rows: Side,
    columns: Side,
    balance: str | None,
    book: AccountBook,
) -> tuple[Counts | None, Counts | None]:
    """The margins, with the one that `balance` names rescaled to the total of the other."""
    if sent is None or received is None:
        if balance is not None:
            raise InputError("Balancing needs both margins. Give both, or leave out --balance.")
        return sent, received
    if sent.values.sum() == received.values.sum():
        if balance is not None:
            book.not_used("balance", "the two totals agree already")
        return sent, received
    if balance is None:
        raise InputError(
            f"The origins in {sent.source} sum to {sent.values.sum():,.0f}, but the destinations "
            f"in {received.source} to {received.values.sum():,.0f}. If they count people who "
            "cross the boundary of these zones, give --open. If they should agree, correct one, "
            "or name the one to rescale: --balance origins or --balance destinations."
        )
    is_rows = balance == "origins"
    margin, side, other = (sent, rows, received) if is_rows else (received, columns, sent)
    before, after = round(margin.values.sum()), round(other.values.sum())
    if before == 0:
        raise InputError(f"{margin.source} is all zeros, so it cannot be rescaled. Correct it.")
    note = f"The {balance} were rescaled from {before:,} to {after:,} trips."
    book.rescaled(balance, "rescaling to the other total", margin.values.sum(), after)
    if abs(after - before) > _LARGE_RESCALING * before:
        book.warn(
            f"{note} That changes the {balance} by {after / before - 1:+.0%}. Totals that differ "
            "so much usually count people who cross the boundary, and rescaling puts them all "
            "inside it. If so, use --open in place of --balance."
        )
    else:
        book.notes.append(note)
    values = margin.on(side.ids, side.source)
    values = values * after / values.sum() if (values % 1).any() else rescale(values, after)
    scaled = Counts(margin.source, pd.Index(side.ids), values)
    return (scaled, received) if is_rows else (sent, scaled)


def rescale(counts: Floats, total: int) -> Floats:
    """Share `total` in proportion to the counts, by largest remainders; earlier zones win ties."""
    # Python integers, since a count times a total can pass 64 bits.
    whole = [int(count) for count in counts]
    size = sum(whole)
    shares, remainders = zip(*(divmod(count * total, size) for count in whole), strict=True)
    result = np.array(shares, float)
    largest = sorted(range(len(whole)), key=lambda k: -remainders[k])
    result[largest[: total - sum(shares)]] += 1
    return result
