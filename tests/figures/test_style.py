import matplotlib as mpl

from ticodm.figures.style import figure_style, new_figure, plain_log_ticks, save_figure


def drawn(path, **options):
    with figure_style():
        figure = new_figure(2, 2)
        axes = figure.subplots()
        axes.set(title=r"$\notacommand{$", yscale="log", ylim=(0.1, 1000))
        plain_log_ticks(axes.yaxis)
        save_figure(figure, path, **options)
    assert "1,000" in [label.get_text() for label in axes.get_yticklabels()]
    return path.read_bytes(), path.with_suffix(".pdf").read_bytes()


def test_figures_are_the_same_whatever_the_date_and_the_users_settings(tmp_path, monkeypatch):
    first = drawn(tmp_path / "a.png")
    monkeypatch.setenv("SOURCE_DATE_EPOCH", "86400")
    with mpl.rc_context({"font.size": 30, "text.usetex": True}):
        assert drawn(tmp_path / "b.png") == first
    assert len(list(tmp_path.iterdir())) == 4


def test_the_synthetic_stamp_reaches_both_files(tmp_path):
    plain, stamped = drawn(tmp_path / "a.png"), drawn(tmp_path / "b.png", synthetic=True)
    assert plain[0] != stamped[0] and plain[1] != stamped[1]
