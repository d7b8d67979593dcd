"""Whatever the headings and ids, each number that is written is used or reported."""

import pandas as pd
from hypothesis import assume, given, seed, settings
from hypothesis import strategies as st

from ticodm.errors import InputError
from ticodm.files.columns import Choice
from ticodm.inputs import readers

READERS = {
    "origins": readers.COUNTS,
    "cells": readers.TRIPS,
    "base": readers.BASE,
    "survey": readers.SAMPLE,
}
# Words that the readers give a meaning to are the likeliest to be dropped.
LOADED = ["Summe", "Source", "Note:", "2011", "zone", "to", "work", "id", "weight"]
LOADED += ["OD0000001", "No fixed place", "outside", "trips", "NA", "-8", "fid", "(blank)", "#1"]
TEXT = st.text("abdoxyzABEZé合0123456789 _-.:()", min_size=1, max_size=8).map(str.strip)
LABEL = st.one_of(st.sampled_from(LOADED), TEXT.filter(bool), st.integers(1, 30).map(str))
# A first row with numbers in it cannot be told from data, unless its corner is blank.
HEADING = st.just("Total") | LABEL.filter(lambda text: any(map(str.isalpha, text)))


@st.composite
def tables(draw):
    """An input's name, a frame to write, and its numbers with the labels that they stand under."""
    name = draw(st.sampled_from(list(READERS)))
    ids = draw(st.lists(LABEL, min_size=3, max_size=5, unique=True))
    layout = "zones" if name == "origins" else draw(st.sampled_from(["long", "matrix"]))
    keys = [(i,) for i in ids] if layout == "zones" else [(i, j) for i in ids for j in ids]
    # Each is a different power of two, so a sum tells exactly which of them it holds.
    counts = draw(st.permutations([2.0 ** (k + 12) for k in range(len(keys))]))
    numbers = dict(zip(keys, map(int, counts), strict=True))
    if layout == "matrix":
        return name, pd.DataFrame([[numbers[i, j] for j in ids] for i in ids], ids, ids), numbers
    rows = [[*key, count] for key, count in numbers.items()]
    if draw(st.booleans()):
        rows = [[*row, "text"] for row in rows]
    width = len(rows[0])
    header = draw(st.lists(HEADING, min_size=width, max_size=width, unique_by=str.lower))
    return name, pd.DataFrame(rows, columns=header), numbers


def test_used_plus_reported_is_what_was_written(tmp_path):
    path, accepted = tmp_path / "given.csv", []

    @seed(20)
    @settings(max_examples=120, deadline=None, database=None)
    @given(tables(), st.booleans())
    def check(table, is_file):
        name, frame, numbers = table
        frame.to_csv(path, index=not isinstance(frame.index, pd.RangeIndex))
        try:
            result = READERS[name].read(path if is_file else frame, Choice(name), False)
        except InputError:
            assume(False)
        used = result.values.sum()
        omissions = result.provenance.omissions
        reported = sum(each.amount or 0 for each in omissions if not each.moved_to)
        assert used + reported == result.provenance.read
        named = {name for each in omissions if each.amount is None for name in each.names}
        column = frame.columns[len(next(iter(numbers)))]
        if "one trip a row" in " ".join(result.provenance.notes):
            assert used + reported == len(frame)
            assert column in named or f'from "{column}"' in result.provenance.notes[0]
            numbers = dict.fromkeys(numbers, 1)
        missing = sum(numbers.values()) - int(used + reported)
        assert missing >= 0
        assert all(named & {*key, column} for key, count in numbers.items() if count & missing)
        accepted.append(reported)

    check()
    assert len(accepted) >= 120 and any(accepted)
