"""What the validation leaves out, what it compares with, and how it sums up."""

import csv
from dataclasses import replace

import numpy as np
import pytest

from tests.research.fitting.countries import invent
from ticodm.research.fitting.true_tables import TableSet
from ticodm.research.steps.validation import report_validation
from ticodm.research.validation import held_out
from ticodm.study.intermediates import write_rows


def test_no_table_of_a_country_is_in_the_fits_that_score_it(monkeypatch):
    exponents = {"usa": 2.5, "new_york": 2.5, "norway": 1, "france": 1, "mexico": 1}
    sets = [
        TableSet(name, [replace(invent(k, exponent)[0], source=name, area="06003")], [], [])
        for k, (name, exponent) in enumerate(exponents.items())
    ]
    monkeypatch.setattr(held_out, "_general_prior", lambda cases: {case.source for case in cases})
    monkeypatch.setattr(
        held_out, "compare_models", lambda _, __, seen, curves, drawn: [curves | {"seen": seen}]
    )
    rows = {row["case"]: row for row in held_out.country_rows(sets)}
    assert rows["new_york"]["seen"] == rows["usa"]["seen"] == {"norway", "france", "mexico"}
    assert rows["norway"]["seen"] == {"usa", "new_york", "france", "mexico"}
    assert rows["usa"]["power"].power == pytest.approx(1, abs=0.15)


def test_the_table_holds_medians_and_the_gain_over_poisson(tmp_path):
    labels = {"left_out": "country", "constraints": "both", "inputs": "polygons"}
    rows = [
        labels
        | {"case": case, "model": model}
        | dict.fromkeys(("cpc", "srmse", "crps"), x * size * factor)
        for case, size in {"norway": 1.0, "france": 2.0, "kansas": 9.0}.items()
        for model, factor in {"overdispersed": 1, "power": 2, "tanner": 3, "poisson": 4}.items()
        for x in (1, 2, 6)
    ]
    part, table, figure = (tmp_path / name for name in ("part.csv", "table.csv", "figure.png"))
    write_rows(rows, part, columns=list(rows[0]))
    report_validation(parts=[part], table=table, figure=figure)
    norway, _, kansas, mean = csv.DictReader(table.read_text().splitlines())
    found = [float(norway[key]) for key in ("cpc", "cpc_power", "crps", "crps_gain")]
    np.testing.assert_allclose(found, [2, 4, 3, 0.75])
    assert (norway["cpc_hindsight"], norway["srmse_hindsight"]) == ("6.0", "4.0")
    assert (mean["cpc"], kansas["cpc_tdlm"]) == ("3.0", "0.856")
    assert figure.stat().st_size
