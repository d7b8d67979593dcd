"""Whatever the headings and ids, each column that was written is used, reported or refused."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from ticodm.errors import InputError
from ticodm.files.columns import Choice
from ticodm.inputs.bands import read_bands
from ticodm.inputs.segments import read_segment_totals

WORDS = [
    "cars",
    "income",
    "low",
    "year",
    "x",
    "home",
    "work",
    "area",
    "id",
    "share",
    "km",
    "other",
    "long",
    "total",
    "6",
    "and",
    "over",
    "más",
]
TEXT = st.text(
    st.characters(categories=["Lu", "Ll", "Nd"], max_codepoint=0x17F), min_size=1, max_size=6
)
HEADINGS = st.lists(st.sampled_from(WORDS) | TEXT, min_size=1, max_size=3).map(" ".join)
HEADINGS = HEADINGS.filter(lambda name: not name.replace(" ", "").isdigit())
TOTALS = ("total", "totals", "all", "sum")  # a row with such an id is no zone
IDS = st.lists(
    TEXT.filter(lambda zone: zone.lower() not in TOTALS), min_size=2, max_size=5, unique=True
)
READERS = {
    "segments": (
        lambda data: read_segment_totals(data, Choice("segments"), whole=True),
        ["p", "q"],
    ),
    "bands": (read_bands, ["0-2", "2+"]),
}


@pytest.mark.parametrize("kind", READERS)
@settings(max_examples=100, deadline=None, derandomize=True)
@given(
    names=st.lists(HEADINGS, min_size=1, max_size=4, unique_by=str.casefold),
    ids=IDS,
    seed=st.integers(0, 99),
    is_long=st.booleans(),
    is_file=st.booleans(),
)
def test_used_and_reported_make_up_what_was_written(
    tmp_path_factory, kind, names, ids, seed, is_long, is_file
):
    read, plain = READERS[kind]
    assume(not {*plain, "zone"} & {name.casefold() for name in names})
    counts = np.random.default_rng(seed).integers(1, 900, (len(ids), len(names) + 2))
    written = pd.DataFrame(counts, pd.Index(ids, name="zone"), [*plain, *names])
    data = written.stack().rename_axis(["zone", "kind"]).to_frame("n") if is_long else written
    if is_file:
        data.to_csv(path := tmp_path_factory.getbasetemp() / "counts.csv")
    try:
        found = read(path if is_file else data)
    except InputError as error:
        assert any(name in str(error) for name in names)
        return
    left_out = [each for each in found.provenance.omissions if not each.moved_to]
    reported = [name for each in left_out for name in each.names]
    if "zone" in reported:  # a column headed as ids was taken for the zones, and the note says so
        assert any(f'zones from "{name}"' in found.provenance.notes[0] for name in names)
        return
    used = written.drop(columns=reported)
    assert (
        found.frame.index.tolist() == ids
        and found.frame.to_numpy().tolist() == used.to_numpy().tolist()
    )
    amounts = [each for each in left_out if each.amount is not None]
    for each in amounts:
        assert each.amount == written[list(each.names)].to_numpy().sum()
    assert found.provenance.read == used.to_numpy().sum() + sum(each.amount for each in amounts)
    # These are all counts, so none may be left out without its amount or a way to put it back.
    assert all(each.amount is not None or each.option for each in left_out)
