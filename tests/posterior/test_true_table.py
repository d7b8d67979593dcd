from ticodm.posterior.scores import read_true_table

ZONES = ["A", "B", "C"]


def read(tmp_path, text, **options):
    (tmp_path / "truth.csv").write_text(text)
    return read_true_table(tmp_path / "truth.csv", ZONES, ZONES, **options)[0].tolist()


def test_an_origin_with_no_row_is_unknown_unless_it_sends_nothing(tmp_path):
    text = "from,to,n\nA,B,4\nB,Z,9\n"
    assert read(tmp_path, text) == [[0, 4, 0], [0, 0, 0], [-1, -1, -1]]
    assert read(tmp_path, text, sent=[4, 9, 0])[2] == [0, 0, 0]


def test_a_blank_row_and_a_missing_column_of_a_matrix_are_unknown(tmp_path):
    assert read(tmp_path, ",A,B\nA,1,2\nB,,\nC,5,6\n") == [[1, 2, -1], [-1, -1, -1], [5, 6, -1]]
