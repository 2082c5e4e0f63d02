"""The data sets that come with the package."""

from pathlib import Path

import pandas as pd

from .._utils.validation import check_choice

DATASETS = ("pbcseq", "adni_synthetic", "nafld1", "nafld2", "nafld3")


def dataset_path(name: str) -> Path:
    """The file of a bundled data set."""
    check_choice("name", name, DATASETS)
    # A wheel carries the repository's data folder inside the package.
    here = Path(__file__).parent
    folder = here / "bundled" if (here / "bundled").is_dir() else here.parents[1] / "data"
    return folder / (f"{name}.csv.xz" if name.startswith("nafld") else f"{name}.csv")


def load_dataset(name: str) -> pd.DataFrame:
    """Load a bundled data set.

    Parameters
    ----------
    name : {"pbcseq", "adni_synthetic", "nafld1", "nafld2", "nafld3"}
        The Mayo Clinic follow-up of 312 patients with primary biliary cirrhosis (Murtaugh and
        others, 1994); a synthetic cohort with the columns of ADNIMERGE; or the subjects,
        tests and diagnoses of the Rochester study of fatty liver disease (Allen and others, 2018).

    Returns
    -------
    DataFrame
        The repository's ``data/README.md`` describes each.

    References
    ----------
    Allen, A. M., Therneau, T. M., Larson, J. J., Coward, A., Somers, V. K. and Kamath, P. S.
    (2018). Nonalcoholic fatty liver disease incidence and impact on metabolic burden and death: a
    20 year community study. *Hepatology* 67, 1726–1736.

    Murtaugh, P. A., Dickson, E. R., Van Dam, G. M., Malinchoc, M., Grambsch, P. M., Langworthy, A.
    L. and Gips, C. H. (1994). Primary biliary cirrhosis: prediction of short-term survival based on
    repeated patient visits. *Hepatology* 20, 126–134.

    Examples
    --------
    >>> pbc = ivw.load_dataset("pbcseq")
    >>> pbc[["id", "day", "futime", "bili"]].head(3)
       id  day  futime  bili
    0   1    0     400  14.5
    1   1  192     400  21.3
    2   2    0    5169   1.1
    """
    return pd.read_csv(dataset_path(name))
