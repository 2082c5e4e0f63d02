import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def clinic():
    """Two years of synthetic visits, in whole days."""
    rng = np.random.default_rng(0)
    gaps = rng.integers(20, 100, (80, 12))
    gaps[:, 0] = 0
    frame = pd.DataFrame({"id": np.repeat(np.arange(80), 12), "t": gaps.cumsum(1).ravel()})
    frame = frame[frame.t <= 700].reset_index(drop=True)
    frame["x"], frame["age"] = frame.id % 2, rng.integers(40, 80, 80)[frame.id]
    noise = rng.normal(size=80)[frame.id] + rng.normal(0, 0.5, len(frame))
    return frame.assign(y=(10 + frame.x + 0.002 * frame.age**2 + noise).round(2))
