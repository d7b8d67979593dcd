import pytest

from ticodm.errors import InputError
from ticodm.files.tabular.pairs import read_pairs

TRIPS = {("1", "1"): 2, ("1", "7"): 4, ("7", "1"): 0, ("7", "7"): 8}
HEAD = "t matrices\na matrix=mf01 old 0 old trips\n"
CELLS = " 1 1: 2 7: 4\n 7 7: 8\n"


def read(tmp_path, text, **options):
    (tmp_path / "base.in").write_text(text)
    return read_pairs(tmp_path / "base.in", kind="amounts", **options)


def values(pairs):
    return {(o, d): value for o, d, value in pairs.to_frame().to_numpy()}


@pytest.mark.parametrize(
    "text",
    [
        HEAD + CELLS,
        "c Emme Module: 3.14\nc Project: x\nt matrices init\nd mf01\na mf01 old 0 'a b'\n" + CELLS,
        HEAD + "1 1:2.0\n1 7:4 / a remark\nc a comment\n7 1 : 0\n7 7 8\n",
        "t matrices\na matrix=mf1 name=old default=4\n 1 1: 2\n 7 1: 0 7: 8\n",
        HEAD + " 1 all: 4\n 1 1: 2\nm matrix=mf01\n 7 7: 8\n",
        "t matrices\na matrix=mf01 old incr\n 1 1: 2 7: 1\n 1 7: 3\n 7 7: 8\n",
    ],
)
def test_emme_matrices_are_read(tmp_path, text):
    pairs = read(tmp_path, text)
    assert values(pairs) == TRIPS and pairs.provenance.read == 14


def test_one_of_several_is_named_and_the_others_are_reported(tmp_path):
    text = HEAD + " 1 1: 5\na matrix=mf02 new 0\n" + CELLS + "a matrix=mo01 homes 0\n 1 all: 9\n"
    with pytest.raises(InputError, match=r"mf1 \(old\).*mf2 \(new\).*--column"):
        read(tmp_path, text)
    for name in ("mf02", "new"):
        pairs = read(tmp_path, text, column=name)
        assert values(pairs) == TRIPS
        assert pairs.provenance.omissions[0].names == ("mf1 (old)", "mo1 (homes)")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + " 1 1: 2 7:\n", "line 3 should be an origin"),
        (HEAD + " ga01 ga02: 2\n", "not by group"),
        (HEAD + " 1 1: ****\n", "line 3.*not a number"),
        (HEAD + CELLS + CELLS, "1 to 1 is repeated"),
        (HEAD, "names no zone"),
        ("t matrices\n" + CELLS, "line 2 belongs to no matrix"),
        ("t matrices\na matrix=mo01 homes 0\n 1 all: 9\n", "no full matrix"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
