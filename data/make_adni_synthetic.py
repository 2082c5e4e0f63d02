"""Write adni_synthetic.csv: invented people, with the columns of ADNIMERGE."""

from pathlib import Path

import numpy as np
import pandas as pd

rng = np.random.default_rng(0)
LEVEL = {"CN": 9.0, "EMCI": 14.0, "LMCI": 18.0, "AD": 28.0}
START = {"ADNI1": "2006-01-01", "ADNIGO": "2010-01-01", "ADNI2": "2011-06-01"}
rows = []
for rid in range(900_001, 900_701):  # far above any real id
    phase = rng.choice(list(START), p=[0.45, 0.1, 0.45])
    group = rng.choice(list(LEVEL), p=[0.15, 0.3, 0.45, 0.1])
    age, school = round(rng.normal(73, 7), 1), int(np.clip(rng.normal(16, 3), 6, 20))
    female, alleles = rng.random() < 0.42, rng.choice(3, p=[0.5, 0.38, 0.12])
    start = pd.Timestamp(START[phase]) + pd.Timedelta(days=int(rng.integers(600)))
    level, slope, end = rng.normal(0, 3.5), rng.normal(0, 1.0), rng.uniform(0.3, 7.5)
    genotyped, day = rng.random() > 0.02, 0
    while (t := day / 365.25) <= end:
        mean = LEVEL[group] + 1.2 * t + 0.15 * (age - 73) + 0.3 * female * t
        mean += -0.35 * (school - 16) * np.exp(-t / 4) + alleles * (1.5 + 0.7 * t)
        score = float(np.clip(mean + level + slope * t + rng.normal(0, 2.2), 0, 85))
        rows.append(
            {
                "RID": rid,
                "ORIGPROT": phase,
                "VISCODE": f"m{round(12 * t):02d}" if day else "bl",
                "EXAMDATE": (start + pd.Timedelta(days=day)).date(),
                "DX_bl": group,
                "AGE": age,
                "PTGENDER": "Female" if female else "Male",
                "PTEDUCAT": school,
                "APOE4": alleles if genotyped else None,
                "ADAS13": round(round(3 * score) / 3, 2) if rng.random() > 0.03 else None,
                "MMSE": int(np.clip(round(31.5 - 0.25 * score + rng.normal(0, 1.2)), 0, 30)),
                "Years_bl": round(t, 4),
                "SYNTHETIC": "yes",
            }
        )
        # Worse scores bring people back sooner; a few records are repeats within the month.
        wait = 365.25 * rng.gamma(3, 1 / 3) * 0.8 * (19 / (1 + score)) ** 0.8
        day += int(rng.integers(1, 25) if rng.random() < 0.02 else max(wait, 35))

frame = pd.DataFrame(rows).astype({"APOE4": "Int64"})
frame.to_csv(Path(__file__).with_name("adni_synthetic.csv"), index=False, lineterminator="\n")
