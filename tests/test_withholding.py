"""No sum in a site's part, and no difference of two, describes only a few people."""

import numpy as np
import pandas as pd
import pytest

import ivw_longitudinal as ivw
from tests.cohorts import days

N, MODEL, SPAN = 150, ivw.Model("y ~ arm + age"), (0, 730)


def clinic(waves=False, seed=0):
    rng = np.random.default_rng(seed)
    time = np.tile(np.arange(8) * 100.0, (N, 1)) if waves else np.sort(rng.uniform(1, 730, (N, 8)))
    time[:, 0], who = 0, np.repeat(np.arange(N), 8)
    y = rng.normal(0, 0.7, N)[who] + rng.normal(0, 0.7, N * 8)
    age = rng.normal(60, 10, N)[who]
    return pd.DataFrame({"id": who, "t": time.ravel(), "arm": who % 2, "age": age, "y": y})


def part(frame, model=MODEL, **options):
    return ivw.contribute(model, days(frame), span=SPAN, **options)


def withheld(found):
    return found.about["counts"]["withheld"]


def cohort_less_baseline(found):
    """The sums of 1, arm, age and their products over the cohort, less those at baseline."""
    baseline = found.sums["gram"][0].reshape(3, 24, 3, 24).sum(axis=(1, 3))
    return found.about["moments"][0]["subjects"] * found.sums["moments 0"][1:4, 1:4] - baseline


@pytest.mark.parametrize("never_measured", [False, True])
@pytest.mark.parametrize("lacking", [[7], [7, 8, 9], [7, 0, 2, 4, 6, 8]])
def test_a_few_who_lack_a_baseline_cannot_be_subtracted_out(lacking, never_measured):
    frame = clinic()
    blank = frame["id"].isin(lacking) & ((frame["t"] == 0) | never_measured)
    frame["y"] = frame["y"].mask(blank)
    in_arm_1 = frame.drop_duplicates("id").query("id in @lacking and arm == 1")["age"]
    assert cohort_less_baseline(part(frame, min_cell=1))[1, 2] == pytest.approx(in_arm_1.sum())
    found = part(frame)
    assert cohort_less_baseline(found)[1] == pytest.approx(0, abs=1e-6)
    assert cohort_less_baseline(found)[0, 0] == pytest.approx(5 * (len(lacking) > 5), abs=1e-6)
    assert withheld(found) <= withheld(part(clinic()))


def test_those_who_miss_a_wave_cannot_either():
    frame = clinic(waves=True).query("not (id == 7 and t == 300)")
    older = frame.assign(age=frame["age"] + (frame["id"] == 7))
    assert np.array_equal(part(frame).sums["gram"], part(older).sums["gram"])
    assert withheld(part(frame)) == 7
    # Weights that differ between the waves leave nothing to cancel.
    varied = frame.assign(w=np.random.default_rng(1).uniform(1, 2, len(frame)))
    assert withheld(part(varied, MODEL.replace(visits=ivw.KnownWeights("w")))) == 0


def test_those_who_leave_one_by_one_are_withheld_in_batches():
    frame = clinic(waves=True)
    frame = frame[(frame["id"] >= 28) | (frame["t"] <= frame["id"] // 4 * 100)]
    # In each arm two leave after each wave, so the last three waves can share one set of subjects.
    # So can the three before them, and then the first two.
    assert withheld(part(frame)) == 2 * ((2 + 4) + (2 + 4) + 2)


@pytest.mark.parametrize("outcome", ["event", "all but one", "count", "six apart"])
def test_a_few_events_give_nobody_away(outcome):
    frame = clinic()
    rows = [60] if outcome != "six apart" else [9, 26, 43, 60, 77, 95]
    y = 1.0 * frame.index.isin(rows)
    late = (frame["t"] > 650) & (frame["id"] % 5 > 1) & ~frame.index.isin(rows)
    frame["y"] = {"all but one": 1 - y, "count": 3 * y + late * (frame["id"] % 7)}.get(outcome, y)
    swapped = frame.assign(
        y=frame["y"].mask(y > 0, frame["y"][0] + 2 * (frame["y"] - frame["y"][0]))
    )
    with pytest.warns(ivw.IVWWarning, match="can bias the curves"):
        before, after = part(frame), part(swapped)
    assert np.array_equal(before.sums["rhs"], after.sums["rhs"])


def test_a_common_event_loses_little():
    frame = clinic().assign(y=lambda f: 1.0 * (f["y"] > 0))
    assert withheld(part(frame)) < 0.03 * len(frame)


def test_a_site_is_recognised_whatever_it_withholds():
    first, again = (part(clinic(), name=f"North {k}", min_cell=k) for k in (5, 40))
    assert withheld(first) < withheld(again)
    with pytest.raises(ivw.DataError, match="given twice"):
        ivw.combine([first, again])
