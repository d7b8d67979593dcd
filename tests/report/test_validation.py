"""What it takes for the check against the counts to get a tick."""

import numpy as np
import pandas as pd
import pytest

from tests.posterior.test_validation import on_links_of_their_own
from ticodm.report.validation import count_view


def perfect(use, size, **changes):
    flows = 100.0 * np.arange(1, size + 1)
    columns = {"name": "a", "use": use, "kind": "link", "road_class": "street", "screenline": ""}
    columns |= {"count": flows, "assigned": flows, "lower": flows - 9, "upper": flows + 9}
    estimates = flows if use == "calibration" else np.nan
    columns |= {"geh": 0.0, "before": flows, "held_out": estimates, "held_out_error": 9.0}
    return pd.DataFrame(columns | {"status": "used"} | changes)


@pytest.mark.parametrize(
    ("more", "grade", "words"),
    [
        ([], "caution", "not validated"),
        ([perfect("validation", 19)], "caution", "few validation counts"),
        ([perfect("validation", 20)], "good", "On 20 validation counts"),
        ([perfect("validation", 20, assigned=1050.0)], "caution", "an RMSE of 55%"),
        ([perfect("validation", 20, lower=0.0, upper=1000.0)], "caution", "hold 50%"),
        ([perfect("validation", 20, lower=np.nan, upper=np.nan)], "caution", "an RMSE of 0%"),
        (
            [perfect("validation", 20), perfect("validation", 1, kind="turn", assigned=10.0)],
            "caution",
            "On 1 validation turning count, the table has an RMSE of 90%",
        ),
        (
            [perfect("validation", 20), perfect("calibration", 1, screenline="a", assigned=90.0)],
            "caution",
            "not within 5%: 1 of 1",
        ),
    ],
)
def test_only_validation_counts_earn_a_tick(more, grade, words):
    counts = pd.concat([perfect("calibration", 100), *more], ignore_index=True)
    verdict = count_view(counts, on_links_of_their_own(counts))["verdict"]
    assert verdict.grade == grade and words in f"{verdict.heading}. {verdict.text}"


def test_an_incomplete_screenline_is_no_miss():
    counts = pd.concat(
        [perfect("validation", 20), perfect("calibration", 1, screenline="a", assigned=9.0)],
        ignore_index=True,
    )
    placed = on_links_of_their_own(counts, incomplete_screenlines=("a",))
    verdict = count_view(counts, placed)["verdict"]
    assert verdict.grade == "good" and "cannot be judged: 1 of 1" in verdict.text
