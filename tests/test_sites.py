"""One fit from several sites' sums."""

import json
import os
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest

import ivw_longitudinal as ivw
from ivw_longitudinal.cli.command import main

pytestmark = pytest.mark.filterwarnings("ignore::ivw_longitudinal.IVWWarning")
SPAN, MODEL = (0, 1095), ivw.Model("y ~ arm", "last(y) + arm")
BY_SITE = "y ~ arm + constant(C(site, levels=[0, 1, 2]))"


def as_data(frame, **options):
    return ivw.VisitData(frame, id="id", time="time", **{"end": 1095} | options)


def part(frame, model=MODEL, span=SPAN, name=None, **options):
    return ivw.contribute(model, as_data(frame, **options), span=span, name=name)


def known(formula, family="gaussian", smoothing=1e-3):
    outcome = ivw.VaryingCoefficient(formula, ivw.BSplines(6), smoothing, family)
    return ivw.Model(outcome, ivw.KnownWeights("w"), uncertainty=ivw.Sandwich())


def combined(model, frames, start=None, **options):
    each = (as_data(frame, **options) for frame in frames)
    return ivw.combine(
        [ivw.contribute(model, d, span=SPAN, min_cell=1, start=start) for d in each], seed=1
    )


def status(fit, name):
    return fit.checks()["status"].sel(check=name).item()


@pytest.fixture(scope="module")
def whole():
    """The first site lacks the reference level of g, and the second has only women."""
    frame = ivw.simulate(450, design="memoryless", seed=1).frame[["id", "time", "arm", "y"]]
    number, site = frame["id"], np.searchsorted([60, 180], frame["id"], "right")
    return frame.assign(
        site=site,
        g=np.array(list("abc"))[np.where(site == 0, 1 + number // 2 % 2, number % 3)],
        sex=np.where((site == 1) | (number % 5 < 3), "f", "m"),
        age=40 + number * 37 % 41 + 0.5,
        w=np.exp(np.sin(number + frame["time"])) * (1 + site),
    )


@pytest.fixture(scope="module")
def frames(whole):
    return [frame for _, frame in whole.groupby("site")]


@pytest.fixture(scope="module")
def parts(frames):
    return [
        part(frame, name=name)
        for frame, name in zip(frames, ("North", "South", "City"), strict=True)
    ]


@pytest.fixture(scope="module")
def fit(parts):
    return ivw.combine(parts, seed=1)


@pytest.mark.parametrize(
    ("formula", "by"),
    [
        ("y ~ arm + age", "arm"),
        ("y ~ g * sex + constant(I(age - 50)) + from_zero(arm)", "g"),
        ("y ~ 0 + g + offset(age / 100)", "g"),
        (
            "y ~ relevel(sex, 'f') + constant(bs(age, knots=[60], lower_bound=30, upper_bound=90))",
            None,
        ),
        (BY_SITE, "arm"),
    ],
)
def test_with_known_weights_it_is_the_pooled_fit(whole, frames, formula, by):
    model = known(formula)
    pooled, first = model.fit(as_data(whole)), combined(model, frames)
    second = combined(model, frames, start=first)
    assert first.terms == pooled.terms
    for found, name in ((first, "estimate"), (second, "se")):
        for wanted, own in (
            (pooled.coefficients, found.coefficients),
            (pooled.means(by), found.means(by)),
        ):
            np.testing.assert_allclose(own[name], wanted[name], atol=1e-8)
    assert np.nanmedian(first.coefficients["se"] / pooled.coefficients["se"]) == pytest.approx(
        1, abs=0.06
    )


def test_clusters_within_sites_keep_their_errors(whole, frames):
    model, paired = known("y ~ arm"), lambda frame: frame.assign(family=frame["id"] // 4)
    pooled = model.fit(as_data(paired(whole), cluster="family"))
    first = combined(model, map(paired, frames), cluster="family")
    second = combined(model, map(paired, frames), first, cluster="family")
    np.testing.assert_allclose(second.coefficients["se"], pooled.coefficients["se"], rtol=1e-6)


def test_a_second_exchange_mends_a_binary_outcome(whole, frames):
    formula = "I(y + site + 2 * (g == 'a') > 2.5) ~ arm + constant(g)"
    model = ivw.Model(ivw.VaryingCoefficient(formula, ivw.BSplines(4), 0, "binomial"))
    pooled, first = model.fit(as_data(whole)), combined(model, frames)
    assert status(first, "site_exchanges") == "failed"
    last = combined(model, frames, combined(model, frames, combined(model, frames, first)))
    assert status(last, "site_exchanges") == "passed"
    errors = [
        abs(f.coefficients["estimate"] - pooled.coefficients["estimate"]).max()
        for f in (first, last)
    ]
    assert errors[0] > 0.02 and errors[1] < 1e-4
    np.testing.assert_allclose(
        last.means("arm")["estimate"], pooled.means("arm")["estimate"], atol=1e-4
    )


def test_with_the_defaults_it_is_near_the_pooled_fit(whole, fit):
    pooled, found = MODEL.fit(as_data(whole), seed=1).coefficients, fit.coefficients
    assert abs((found["estimate"] - pooled["estimate"]) / pooled["se"]).mean() < 0.3
    assert (found["se"] / pooled["se"]).median() == pytest.approx(1, abs=0.1)
    assert fit.checks()["passed"].all() and fit.test_sites()["p_value"].min() > 0.01


def test_a_site_counts_by_its_subjects_and_not_by_its_visits(frames):
    # Half of the subjects are 2 higher, and have a quarter of the visits.
    often, rng = frames[2].query("id < 315"), np.random.default_rng(1)
    seldom = (
        frames[2]
        .query("id >= 315")
        .pipe(lambda f: f[(rng.random(len(f)) < 0.25) | (f["time"] == 0)])
    )
    model = ivw.Model("y ~ 1", "1")
    low, high = (combined(model, [often, seldom.assign(y=seldom["y"] + k)]) for k in (0, 2))
    assert (high.average()["estimate"] - low.average()["estimate"]).item() == pytest.approx(
        1, abs=0.06
    )
    assert high.test_sites()["p_value"].sel(term="all terms") < 1e-6
    assert np.ptp(high.sites()["estimate"].mean("time").values) == pytest.approx(2, abs=0.4)


def test_a_short_site_is_fine_unless_it_differs_and_the_remedy_works(frames):
    def sites(model, shift):
        short = frames[1].query("time <= 400").assign(y=lambda f: f["y"] + shift)
        return ivw.combine(
            [part(frames[0], model), part(short, model, end=400), part(frames[2], model)]
        )

    alike, unlike = sites(MODEL, 0), sites(MODEL, 1.5)
    assert status(alike, "site_mix") == "passed" and status(unlike, "site_mix") == "failed"
    assert alike.sites()["estimate"].isel(site=1).sel(time=slice(700, None)).isnull().all()
    mended = sites(MODEL.replace(outcome=BY_SITE), 1.5)
    assert status(mended, "site_mix") == "passed"
    assert abs(mended.coefficients["estimate"][0] - alike.coefficients["estimate"][0]).std() < 0.08


def test_a_site_with_one_sex_drops_it_from_its_own_models(frames):
    model = ivw.Model("y ~ sex", "last(y) + sex")
    found = ivw.combine([part(frame, model) for frame in frames])
    assert found.sites()["estimate"].sel(term="sex[T.m]").isnull().all("time").values.tolist() == [
        False,
        True,
        False,
    ]


def test_a_part_does_not_grow_and_holds_no_value_or_id(frames, tmp_path):
    model, sizes = ivw.Model("y ~ arm + constant(age)", "last(y)"), []
    for frame in (frames[0], frames[2]):
        frame = frame.assign(
            id="P" + frame["id"].astype(str) + "x", age=frame["age"] + np.sin(frame["id"])
        )
        (own := part(frame, model)).save(tmp_path / "part.json")
        numbers = np.concatenate([values.ravel() for values in own.sums.values()])
        text = (tmp_path / "part.json").read_text()
        assert not np.isin(frame[["y", "age"]], numbers).any() and not any(
            i in text for i in set(frame["id"])
        )
        assert not any(f"{v:.6f}"[:-1] in json.dumps(own.about) for v in set(frame["age"]))
        sizes.append(len(numbers))
    assert sizes[0] == sizes[1]


@pytest.mark.parametrize("cell", ["level", "period", "level in a period"])
def test_values_in_a_small_cell_do_not_reach_the_sums(frames, cell):
    frame, few = frames[2], frames[2]["id"].isin([200, 202, 204])
    late = frame["time"] > 700
    if cell == "level":
        frame, hidden = frame.assign(arm=1 * few), few
    else:
        others = late & ~few & (cell == "period" or frame["arm"] == frame["arm"][few].iloc[0])
        frame, hidden = frame[~others], (few & (frame["time"] > 950))[~others]
    model = ivw.Model("y ~ arm")
    with pytest.warns(ivw.IVWWarning, match="are withheld"):
        before, after = (part(frame.assign(y=frame["y"] + k * hidden), model) for k in (0, 1))
    assert hidden.any() and before.about["counts"]["withheld"] >= hidden.sum()
    assert np.array_equal(before.sums["rhs"], after.sums["rhs"])
    assert not (before.sums["at_risk"] % 5).any()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda f: part(f, MODEL.replace(outcome="y ~ arm + age"), name="Odd"), "formula.*'Odd'"),
        (lambda f: part(f, span=(0, 2000), name="Odd"), "span.*'Odd'"),
        (
            lambda f: part(f.assign(arm=f["arm"].map({0: "A", 1: "B"})), name="Odd"),
            "categories.*'Odd'",
        ),
        (lambda f: part(f, name="South"), "Two parts are called 'South'"),
    ],
)
def test_a_part_that_does_not_belong_is_refused_by_name(frames, parts, make, words):
    with pytest.raises(ivw.DataError, match=words):
        ivw.combine([make(frames[0]), *parts[1:]])


def test_other_spellings_and_units_are_refused(frames):
    model, (first, _, third) = ivw.Model("y ~ sex"), frames
    with pytest.raises(ivw.DataError, match="categories of sex: 'part 1' has 'F', 'M'"):
        ivw.combine([part(first.assign(sex=first["sex"].str.upper()), model), part(third, model)])
    with pytest.raises(ivw.DataError, match="unit of y"):
        ivw.combine(
            [part(first.assign(unit="mg/dL"), model), part(third.assign(unit="mmol/L"), model)]
        )
    with pytest.raises(ivw.DataError, match="unit of time"):
        ivw.combine(
            [part(first, model, recorded_in="days"), part(third, model, recorded_in="hours")]
        )
    silent = [
        part(frame.assign(y=(frame["y"] + 6) * k), model) for frame, k in ((first, 18), (third, 1))
    ]
    assert status(ivw.combine(silent), "site_scales") == "failed"


def test_a_part_given_twice_or_damaged_is_refused(parts, tmp_path):
    parts[0].save(path := tmp_path / "north.json")
    with pytest.raises(ivw.DataError, match="given twice, as 'North' and as 'North'"):
        ivw.combine([*parts, path])
    text, changed = path.read_text(), pickle.loads(pickle.dumps(parts[0]))
    for damaged in (text[:-500], text.replace('"subjects": 60', '"subjects": 61'), "[]"):
        path.write_text(damaged)
        with pytest.raises(ivw.StorageError, match=r"north\.json' is damaged"):
            ivw.combine([path, *parts[1:]])
    changed.sums["rhs"][0, 0] += 1
    with pytest.raises(ivw.StorageError, match="'North' has changed"):
        ivw.combine([changed, *parts[1:]])


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ center(age)",
        "y ~ scale(arm)",
        "y ~ bs(age, df=4)",
        "y ~ I(age > age.median())",
        "scale(y) ~ arm",
        "y ~ I(age.rank())",
    ],
)
def test_a_learned_transform_is_refused_at_the_site(frames, formula):
    with pytest.raises(ivw.ModelError, match="Write the numbers out"):
        part(frames[0], ivw.Model(formula))


def test_what_sums_cannot_do_is_refused(frames, fit):
    for outcome in (
        ivw.FunctionalMixed("y ~ arm"),
        "y + age ~ arm",
        ivw.VaryingCoefficient("y ~ arm", smoothing="cv"),
        "y ~ C(g, contr.sum)",
    ):
        with pytest.raises(ivw.ModelError):
            part(frames[2], ivw.Model(outcome))
    with pytest.raises(ivw.DataError, match=r"window=\(0, 500\)"):
        part(frames[0], span=(0, 500))
    with pytest.raises(ivw.ModelError, match="same model and span"):
        ivw.contribute(ivw.Model("y ~ age"), as_data(frames[0]), span=SPAN, start=fit)
    with pytest.raises(ivw.ModelError, match="no sites"):
        MODEL.fit(as_data(frames[0])).sites()


def test_a_check_that_fails_at_a_large_site_fails_the_fit(frames, parts):
    wrong = part(frames[2], ivw.Model("y ~ arm", "arm"), name="City")
    found = ivw.combine([*parts[:2], wrong]).checks().sel(check="visit_model")
    assert found["status"] == "failed" and "'City'" in found["message"].item()


def test_the_order_of_the_parts_does_not_matter(parts, fit):
    other = ivw.combine(parts[::-1], seed=1).coefficients
    np.testing.assert_allclose(other["estimate"], fit.coefficients["estimate"], atol=1e-6)


def test_the_fit_is_stored_and_reported(fit, tmp_path):
    fit.to_netcdf(tmp_path / "fit.nc")
    loaded = ivw.load(tmp_path / "fit.nc")
    assert loaded.effect("arm").identical(fit.effect("arm")) and loaded.sites().equals(fit.sites())
    assert loaded.tests()["p_value"].sel(hypothesis="zero", term="arm") < 0.05
    assert "450 subjects at 3 sites" in str(loaded.summary())
    loaded.report(tmp_path / "report.html")
    assert "The sites" in (tmp_path / "report.html").read_text()
    assert len(ivw.plot_sites(loaded)[0].lines) == 4


def test_the_commands_give_the_same_fit(frames, fit, tmp_path, capsys):
    for k, frame in enumerate(frames):
        frame.to_csv(tmp_path / "site.csv", index=False)
        data = [str(tmp_path / "site.csv"), "--id", "id", "--time", "time", "--end", "1095"]
        model = ["--outcome", "y ~ arm", "--visits", "last(y) + arm", "--span", "0", "1095"]
        assert main(["contribute", *data, *model, "--out", str(tmp_path / f"site{k}.json")]) == 0
    assert (
        main(
            ["combine", *map(str, sorted(tmp_path.glob("*.json"))), "--out", str(tmp_path / "out")]
        )
        == 0
    )
    found = ivw.load(tmp_path / "out/fit.nc")
    np.testing.assert_allclose(
        found.coefficients["estimate"], fit.coefficients["estimate"], atol=1e-6
    )
    assert found.sites()["site"].values.tolist() == ["site0", "site1", "site2"]
    assert "It describes 60 subjects" in capsys.readouterr().out


def read(path):
    return as_data(pd.read_csv(path))


@pytest.fixture
def paths(frames, tmp_path):
    for k, frame in enumerate(frames):
        frame.to_csv(tmp_path / f"{k}.csv", index=False)
    return sorted(tmp_path.glob("*.csv"))


def test_fit_parts_names_a_part_that_fails(paths):
    with pytest.raises(ivw.DataError, match="In 'lost'"):
        ivw.fit_parts(
            MODEL, {"lost": partial(ivw.read_visits, "absent.csv", id="id", time="t")}, span=SPAN
        )
    with pytest.raises(ivw.ModelError, match="list of functions"):
        ivw.fit_parts(MODEL, paths, span=SPAN)


def test_fit_parts_repeats_the_exchange_for_a_binary_outcome(whole, paths):
    model = known("I(y + site > 1.5) ~ arm", "binomial", 0)
    found = ivw.fit_parts(model, [partial(read, path) for path in paths], span=SPAN).coefficients
    np.testing.assert_allclose(
        found["estimate"], model.fit(as_data(whole)).coefficients["estimate"], atol=0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["loky", "dask"])
def test_losing_a_worker_changes_nothing(paths, tmp_path, backend):
    from contextlib import nullcontext

    from joblib import parallel_config

    def reader(path, trap):  # local, so that workers need not import this file
        if trap is not None and not trap.exists():
            trap.touch()
            os._exit(1)
        return ivw.read_visits(path, id="id", time="time", end=1095)

    wanted = ivw.fit_parts(
        MODEL, [partial(reader, path, None) for path in paths], span=SPAN, seed=1
    )
    readers = [
        partial(reader, path, tmp_path / "trap" if k == 1 else None) for k, path in enumerate(paths)
    ]
    cluster = nullcontext()
    if backend == "dask":
        options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
        cluster = pytest.importorskip("distributed").Client(**options)
    with cluster, parallel_config(backend):
        found = ivw.fit_parts(MODEL, readers, span=SPAN, seed=1, n_jobs=2)
    assert (tmp_path / "trap").exists() and found.coefficients.identical(wanted.coefficients)


def test_a_site_may_have_none_of_some_event(frames):
    model, found = ivw.Model("y ~ arm", "last(y) + n_events(kind == 'flare', within=90)"), []
    for frame, kind in zip(frames, ("fall", "flare", "flare"), strict=True):
        events = frame[["id", "time"]].iloc[3::11].assign(kind=kind)
        found.append(part(frame, model, events=events))
    assert ["flare" in own.about["weights"]["visits"] for own in found] == [False, True, True]
    assert ivw.combine(found).checks()["passed"].sel(check="balance")


def test_a_lone_baseline_or_unscheduled_visit_and_a_rare_name_stay_behind(frames, tmp_path):
    rng, model = np.random.default_rng(1), ivw.Model("y ~ arm + constant(g)")
    waves = (
        frames[2]
        .drop_duplicates("id")
        .drop(columns="time")
        .merge(pd.Series([200, 600, 1000], name="time"), "cross")
    )
    lone = waves.iloc[[0, 3]].assign(time=[0, 612.5])
    frame = pd.concat([waves, lone], ignore_index=True).assign(y=lambda f: rng.normal(size=len(f)))
    frame.loc[frame["id"] == 449, "g"] = "Huntington"
    hidden = (frame.index >= len(waves)) | (frame["id"] == 449)
    before, after = (part(frame.assign(y=frame["y"] + k * hidden), model, entry=0) for k in (0, 1))
    assert np.array_equal(before.sums["rhs"], after.sums["rhs"])
    assert before.about["counts"]["withheld"] == hidden.sum()
    before.save(tmp_path / "part.json")
    assert "Huntington" not in (tmp_path / "part.json").read_text()
    found = ivw.combine([before])
    assert status(found, "thin_support") == "passed" and found.means("g").sizes["g"] == 3


def test_a_rare_combination_of_two_columns_is_withheld(frames):
    frame = frames[2].assign(
        sex=lambda f: np.where(
            (f["arm"] == 1) & (f["id"] != f["id"][f["arm"] == 1].max()), "f", f["sex"]
        )
    )
    lone = (frame["arm"] == 1) & (frame["sex"] == "m") | (
        frame["id"] == frame["id"][frame["arm"] == 1].max()
    )
    frame.loc[lone, "sex"] = "m"
    model = ivw.Model("y ~ arm + sex")
    before, after = (part(frame.assign(y=frame["y"] + k * lone), model) for k in (0, 1))
    assert np.array_equal(before.sums["rhs"], after.sums["rhs"])


def test_true_and_one_are_the_same_level(whole, frames):
    model, mixed = known("y ~ C(arm)"), [frames[0].astype({"arm": bool}), *frames[1:]]
    found, pooled = combined(model, mixed), model.fit(as_data(whole))
    np.testing.assert_allclose(
        found.means("arm")["estimate"], pooled.means("arm")["estimate"], atol=1e-8
    )


def test_a_site_may_have_no_dropout(frames):
    model = MODEL.replace(censoring=ivw.CoxCensoring("last(y)", "stop < 1095"))
    each = [
        f.assign(stop=np.where((f["id"] % 4 == 0) & (f["site"] > 0), 300 + f["id"], 1095))
        for f in frames
    ]
    found = ivw.combine([part(f.query("time <= stop"), model, end="stop") for f in each])
    assert found.estimand == "everyone"


def test_sites_with_visits_in_waves_give_the_pooled_curves_and_errors():
    def site(k):
        rng, who = np.random.default_rng(k), np.repeat(np.arange(150), 6)
        time = np.tile([0, 150, 330, 600, 820, 1050], 150)
        y = rng.normal(0, 0.7, 150)[who] + rng.normal(0, 0.7, len(who))
        frame = pd.DataFrame({"id": who + 150 * k, "time": time, "arm": who % 2, "y": y})
        frame["site"] = k
        return frame[(time == 0) | (rng.random(len(who)) < 0.9 - 0.2 * k * time / 1050)]

    frames, times = [site(k) for k in range(3)], np.linspace(0, 1050, 8)
    by_site = MODEL.replace(visits=ivw.CoxIntensity("last(y) + arm", strata="site"))
    found, pooled = (
        combined(MODEL, frames).at(times),
        by_site.fit(as_data(pd.concat(frames))).at(times),
    )
    assert (abs(found["estimate"] - pooled["estimate"]) < 0.3 * pooled["se"]).all()
    assert np.allclose(found["se"], pooled["se"], rtol=0.25)
