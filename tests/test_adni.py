import numpy as np
import pandas as pd
import pytest

import ivw_longitudinal as ivw

pytestmark = pytest.mark.slow


def test_each_step_counts_what_it_removes():
    rows = [
        *[(1, "ADNIGO", "EMCI", t, 9) for t in (0, 1)],
        *[(2, "ADNI1", "CN", t, 9) for t in (0, 1, 2)],
        *[(3, "ADNI2", "LMCI", t, y) for t, y in ((1, 9), (0, 8), (0.05, 9), (0.5, -4))],
        *[(4, "ADNI1", "EMCI", t, 9) for t in (0, 0)],
    ]
    frame = pd.DataFrame(rows, columns=["RID", "ORIGPROT", "DX.bl", "Years.bl", "ADAS13"])
    frame = frame.assign(AGE=70, PTGENDER="Female", PTEDUCAT=12, APOE4=0)
    data, steps = ivw.adni.prepare(frame)
    assert steps["rows_removed"].tolist() == [0, 2, 3, 1, 2, 1]
    assert steps["subjects"].tolist() == [4, 3, 2, 2, 2, 1]
    assert data.rows.tolist() == [5, 6] and sum(data.left_out.values()) == 9
    with pytest.raises(ivw.DataError, match="PTGENDER"):
        ivw.adni.prepare(frame.assign(PTGENDER=2))


def test_the_recipe_on_a_file(tmp_path):
    ivw.load_dataset("adni_synthetic").to_csv(tmp_path / "ADNIMERGE.csv", index=False)
    result = ivw.adni.analyse(tmp_path / "ADNIMERGE.csv", seed=0)
    assert result.data.gaps[~result.data.is_baseline].min() >= 1 / 12
    assert result.weighted.visit_model["coef"].sel(term="last(log1p(ADAS13))") > 0.3
    weights = result.weighted.weights["weight"].values[~result.data.is_baseline]
    assert np.mean(weights == weights.max()) == pytest.approx(0.1, abs=0.005)
    assert result.unweighted.visit_model is None
    assert result.fpca["variance_explained"][0] > 0.7
