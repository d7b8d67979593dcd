import numpy as np
import pandas as pd
import pytest

from ticodm.errors import InputError
from ticodm.files.columns import Choice
from ticodm.inputs.labelled import with_known_zones
from ticodm.inputs.readers import BASE, COUNTS
from ticodm.inputs.reading import read_input

CODES, NAMES = ["1", "2", "3", "4", "5"], ["Aube", "Brie", "Caux", "Dore", "Eure"]
TRIPS = np.random.default_rng(0).gamma(2, 60, (5, 5))


@pytest.fixture(params=["file", "frame"])
def read(request, tmp_path):
    def base_or_counts(data, *, index=True):
        reader, name = (COUNTS, "origins") if data.ndim == 1 else (BASE, "base")
        if request.param == "file":
            data.to_csv(tmp_path / "given.csv", index=index)
            data = tmp_path / "given.csv"
        return reader.read(data, Choice(name), False)

    return base_or_counts


def trips(result):
    return result.values.sum()


def with_totals(ids, row, column, digits):
    """Each figure is rounded on its own, so the totals are not quite the sums."""
    table = pd.DataFrame(TRIPS, ids, ids)
    if column:
        table[column] = table.sum(axis=1)
    if row:
        table.loc[row] = table.sum()
    return table.round(digits)


@pytest.mark.parametrize("is_long", [False, True])
@pytest.mark.parametrize("digits", [1, 0])
@pytest.mark.parametrize(
    ("ids", "row", "column"),
    [
        (CODES, "Total General", "Total General"),
        (CODES, "Total", "Total"),
        (CODES, "9999", "9999"),
        (CODES, "Total", "Razem"),
        (CODES, "合計", None),
        (NAMES, None, "Ensemble"),
        (NAMES, "Attractions", "Productions"),
    ],
)
def test_totals_of_pairs_are_found_under_any_label(read, ids, row, column, digits, is_long):
    table = with_totals(ids, row, column, digits)
    if is_long:
        table = table.stack().rename_axis(["origin", "destination"]).reset_index(name="trips")
    result = read(table, index=not is_long)
    assert trips(result) == pytest.approx(TRIPS.round(digits).sum()) == result.provenance.read
    named = {name for each in result.provenance.omissions for name in each.names}
    assert named == {row, column} - {None}


def test_rows_that_sum_the_modes_of_a_pair_are_not_counted_twice(read):
    table = pd.DataFrame(TRIPS.round(), CODES, CODES).stack()
    modes = pd.DataFrame({"bus": table, "car": table[::-1].to_numpy()})
    modes["zusammen"] = modes.sum(axis=1)
    long = modes.stack().rename_axis(["origin", "destination", "mode"]).reset_index(name="trips")
    assert trips(read(long, index=False)) == 2 * table.sum()


@pytest.mark.parametrize("total", [1962, 1963])
def test_a_word_among_codes_is_a_sure_total(read, total):
    counts = pd.Series([297, 324, 1129, 212, total], [*CODES[:4], "Insgesamt"], name="trips")
    result = read(counts.rename_axis("zone"))
    assert list(result.ids) == CODES[:4]
    (found,) = result.provenance.omissions
    assert found.names == ("Insgesamt",)
    assert (found.option is None) == (total == 1962)


@pytest.mark.parametrize(
    "counts",
    [{"1": 100, "2": 200, "3": 300}, {"Aube": 600, "Brie": 450, "Caux": 150}, {"A": 5, "B": 5}],
)
def test_a_zone_that_happens_to_equal_the_rest_is_kept(read, counts):
    assert read(pd.Series(counts, name="trips").rename_axis("zone")).to_series().to_dict() == counts


def test_a_name_among_names_is_a_guess_that_another_input_can_overrule(read):
    counts = pd.Series([1962, 297, 324, 1129, 212], NAMES, name="trips").rename_axis("zone")
    result = read(counts)
    assert "Aube" not in result.ids and "Label it Total" in result.provenance.omissions[0].option
    cost = pd.DataFrame(TRIPS, NAMES, NAMES)
    whole, without_aube = (read_input("cost", data) for data in (cost, cost.iloc[1:, 1:]))
    assert "Aube" not in with_known_zones({"origins": result, "cost": without_aube})["origins"].ids
    restored = with_known_zones({"origins": result, "cost": whole})["origins"]
    assert restored.to_series().to_dict() == counts.to_dict()
    assert (restored.provenance.read, restored.provenance.omissions) == (counts.sum(), ())


def test_a_labelled_total_that_rounding_cannot_explain_is_refused(read):
    table = with_totals(CODES, "Total", "Total", 0)
    table.loc["2", "Total"] += 10
    with pytest.raises(InputError, match="total of 2"):
        read(table)


def test_a_station_of_a_frame_may_be_called_sum():
    ids = ["CAM", "SUM", "ELY"]
    table = pd.DataFrame(TRIPS[:3, :3], ids, ids)
    for data in (table, table.stack()):
        assert trips(BASE.read(data, Choice("base"), False)) == pytest.approx(TRIPS[:3, :3].sum())


@pytest.mark.parametrize("last", ["Total general", "Grand Total", None])
@pytest.mark.parametrize("digits", [1, 0])
def test_the_subtotals_of_a_matrix_are_found(read, last, digits):
    labels = ["1", "2", "3", "Norte", "4", "5", "Sur", *filter(None, [last])]
    zones = np.eye(5)
    sums = np.vstack([zones[:3], [1, 1, 1, 0, 0], zones[3:], [0, 0, 0, 1, 1], np.ones(5)])
    sums = sums[: len(labels)]
    result = read(pd.DataFrame(sums @ TRIPS @ sums.T, labels, labels).round(digits))
    assert trips(result) == pytest.approx(TRIPS.round(digits).sum())
    assert {name for each in result.provenance.omissions for name in each.names} == {*labels} - {
        *CODES
    }


@pytest.mark.parametrize("ids", [CODES, NAMES])
@pytest.mark.parametrize("sizes", [[110, 230, 340, 57, 91], [110, 230, 57, 91, 488]])
def test_rows_in_proportion_are_no_evidence_of_a_total(read, ids, sizes):
    table = pd.DataFrame(np.outer(sizes, [13, 27, 45, 61, 19]), ids, ids)
    assert trips(read(table)) == table.to_numpy().sum()
