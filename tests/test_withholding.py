"""No sum in a site's part, and no difference of two, describes only a few people."""

import numpy as np
import pandas as pd
import pytest

import ivw_longitudinal as ivw
from ivw_longitudinal.sites.plan import Plan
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
    left = cohort_less_baseline(part(frame))[1]
    assert not np.isclose(abs(left[2]), [in_arm_1.sum(), *frame["age"]], rtol=1e-9).any()


def at_each_wave(found, name):
    """What the sums give for each follow-up wave of `clinic`: the totals of age, by term."""
    basis = Plan.of(MODEL, SPAN).space.dense(np.arange(1, 8) * 100.0)
    sums = found.sums[name][1]
    totals = sums.reshape(3, 24, 3, 24)[0].sum(axis=0) if name == "gram" else sums.reshape(3, 24)
    return np.linalg.lstsq(basis.T, totals.T)[0]


@pytest.mark.parametrize("change", ["missed", "left", "covariate", "outcome"])
def test_nor_can_one_who_differs_between_waves(change):
    frame = clinic(waves=True)
    from_400 = (frame["id"] == 7) & (frame["t"] >= 400)
    frame = {
        "missed": frame[~from_400 | (frame["t"] > 400)],
        "left": frame[~from_400],
        "covariate": frame.assign(age=frame["age"] * (1 + from_400)),
        "outcome": frame.assign(y=1.0 * ((frame["id"] % 10 < 4) | from_400)),
    }[change]
    age, name = frame["age"][56], "rhs" if change == "outcome" else "gram"
    for least, revealed in ((1, True), (5, False)):
        ages = at_each_wave(part(frame, min_cell=least), name)[:, 2]
        assert np.isclose(abs(ages - ages[:, None]), age, rtol=1e-6).any() == revealed


def test_nor_one_who_has_a_visit_fewer_than_the_rest():
    def follow_up_less_baseline(least):
        found = part(
            clinic().query("t < 1 or t > 40").groupby("id").head(4).drop(59), min_cell=least
        )
        entry, later = found.sums["gram"].reshape(2, 3, 24, 3, 24).sum(axis=(2, 4))[:, 0, 2]
        return 3 * entry - later

    assert follow_up_less_baseline(1) == pytest.approx(clinic()["age"][56])
    assert follow_up_less_baseline(5) != pytest.approx(clinic()["age"][56], rel=1e-3)


def test_weights_that_differ_between_waves_leave_nothing_to_cancel():
    frame = clinic(waves=True).drop(59)
    frame["w"] = np.random.default_rng(1).uniform(1, 2, len(frame))
    weighted = part(frame, MODEL.replace(visits=ivw.KnownWeights("w")))
    assert weighted.about["counts"]["blurred"] == 0 < part(frame).about["counts"]["blurred"]


def test_the_random_weights_follow_neither_the_ids_nor_the_order_of_rows():
    frame = clinic(waves=True).drop(59)
    other = frame.assign(id=frame["id"] * 37 % 151).sample(frac=1, random_state=0)
    with pytest.warns(ivw.IVWWarning, match="varied at random"):
        assert part(frame).sums["rhs"] == pytest.approx(part(other).sums["rhs"])


def shift(frames, model=MODEL):
    """How far withholding moves the combined mean, averaged over time, in standard errors."""
    guarded, whole = (
        ivw.combine([part(f, model, min_cell=least) for f in frames], seed=1).means(window=SPAN)
        for least in (5, 1)
    )
    return ((guarded["estimate"] - whole["estimate"]) / whole["se"]).item()


def test_withholding_leaves_no_bias_when_the_sickest_drop_out():
    def site(seed):
        frame = clinic(waves=True, seed=seed)
        rank = frame.groupby("id")["y"].transform("mean").rank(ascending=False, method="dense")
        return frame[frame["t"] <= 100 * ((rank - 1) // 4)]

    assert abs(shift([site(seed) for seed in range(6)])) < 0.5


def test_nor_when_the_event_is_rare():
    frames = [clinic(seed=seed).assign(y=lambda f: 1.0 * (f["y"] > 1.6)) for seed in range(6)]
    with pytest.warns(ivw.IVWWarning, match="pooled with their neighbours"):
        assert abs(shift(frames)) < 0.5


@pytest.mark.parametrize("usual", [0, 1])
def test_a_lone_event_is_withheld(usual):
    frame = clinic().assign(y=lambda f: usual + (1 - 2 * usual) * (f.index == 60))
    other = frame.assign(y=np.roll(frame["y"], 16))
    assert np.array_equal(part(frame).sums["rhs"], part(other).sums["rhs"])


@pytest.mark.parametrize("size", [1, 3])
def test_events_that_lie_far_apart_are_pooled(size):
    frame, rows = clinic(), [9, 26, 43, 60, 77, 95]
    frame["y"] = size * frame.index.isin(rows)

    def ages(least):
        sums = part(frame, min_cell=least).sums["rhs"][1].reshape(3, 24)
        return sums[2, sums[0] > 0] / sums[0, sums[0] > 0]

    assert np.isclose(ages(1)[:, None], frame["age"][rows]).any()
    assert len(ages(5)) and not np.isclose(ages(5)[:, None], frame["age"][rows]).any()


def test_a_common_event_loses_little():
    frame = clinic().assign(y=lambda f: 1.0 * (f["y"] > 0))
    assert withheld(part(frame)) < 0.03 * len(frame)


def test_a_site_is_recognised_whatever_it_withholds():
    first, again = (part(clinic(), name=f"North {k}", min_cell=k) for k in (5, 40))
    assert withheld(first) < withheld(again)
    with pytest.raises(ivw.DataError, match="given twice"):
        ivw.combine([first, again])


def test_two_sites_with_one_schedule_and_as_many_events_are_told_apart():
    frames = [clinic(True, seed).assign(y=lambda f: 1.0 * (f["y"].rank() > 600)) for seed in (0, 1)]
    parts = [part(frame) for frame in frames]
    assert parts[0].about["fingerprint"] == parts[1].about["fingerprint"]
    assert ivw.combine(parts, seed=1).sites().sizes["site"] == 2
