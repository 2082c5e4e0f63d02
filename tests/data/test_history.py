import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import ivw_longitudinal as ivw


@pytest.fixture
def data():
    frame = pd.DataFrame({"id": list("abaa"), "t": [4, 3, 0, 2], "y": [7, 9, 5, np.nan]})
    subjects = pd.DataFrame(
        {"id": list("abc"), "start": [0, 1, 2], "end": [6, 3, 5], "x": [1, 2, 3]}
    )
    return ivw.VisitData(frame, id="id", time="t", entry="start", end="end", subjects=subjects)


def test_intervals_worked_out_by_eye(data):
    history = ivw.History.from_formula("last(y, initial=-x) + n_visits() + x", data)
    rows = np.column_stack([history.subject, history.start, history.stop, history.visit, history.x])
    expected = [
        [0, 0, 2, 3, 5, 1, 1],
        [0, 2, 4, 0, 5, 2, 1],  # the missing value is skipped
        [0, 4, 6, -1, 7, 3, 1],  # the wait after the last visit
        [1, 1, 3, 1, -2, 0, 2],  # no history, and a visit at the very end
        [2, 2, 5, -1, -3, 0, 3],  # no visits
    ]
    assert_array_equal(rows, expected)
    assert data.is_baseline.tolist() == [False, False, True, False]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("last(y)", "subjects 'b', 'c'.*initial=0"),
        ("y", r"varies within subjects 'a'.*last\(y\)"),
        ("lag(y)", "last"),
        ("last(Z)", "no column 'Z'"),
    ],
)
def test_refusals(data, formula, message):
    with pytest.raises(ivw.IVWError, match=message):
        ivw.History.from_formula(formula, data)


def test_times_stay_distinct_however_close():
    frame = pd.DataFrame({"id": 1, "t": [0, 1, np.nextafter(1, 2)], "y": [1, 2, 3]})
    history = ivw.History.from_formula("last(y)", ivw.VisitData(frame, id="id", time="t", end=2))
    assert history.x.ravel().tolist() == [1, 2, 3]
