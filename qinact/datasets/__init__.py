"""Example data."""

from __future__ import annotations

from importlib.resources import files

import pandas as pd

__all__ = ["load_rotterdam", "load_us_rates"]


def load_rotterdam() -> pd.DataFrame:
    """Load 2,982 primary breast cancer patients from the Rotterdam tumour bank.

    The data is ``rotterdam`` from R's ``survival`` package, and keeps that package's
    licence, LGPL 2 or later. See the ``NOTICE`` file beside it.

    Returns
    -------
    DataFrame
        ================= ====================================================
        ``pid``           patient number
        ``year``          year of surgery
        ``age``           age at surgery
        ``meno``          1 if postmenopausal
        ``size``          tumour size in mm: ``<=20``, ``20-50`` or ``>50``
        ``grade``         grade of differentiation
        ``nodes``         number of positive lymph nodes
        ``pgr``, ``er``   progesterone and oestrogen receptors, fmol/l
        ``hormon``        1 if given hormonal therapy
        ``chemo``         1 if given chemotherapy
        ``rtime``         days to recurrence or last follow-up
        ``recur``         1 if the cancer recurred
        ``dtime``         days to death or last follow-up
        ``death``         1 if the patient died
        ``years``         ``dtime`` / 365.25 (added)
        ``node_positive`` 1 if ``nodes`` > 0 (added)
        ================= ====================================================

    References
    ----------
    Royston P, Altman DG (2013). External validation of a Cox prognostic model:
    principles and methods. *BMC Medical Research Methodology* 13:33.
    """
    data = _read("rotterdam.csv")
    return data.assign(
        size=pd.Categorical(data["size"], ["<=20", "20-50", ">50"], ordered=True),
        years=data["dtime"] / 365.25,
        node_positive=(data["nodes"] > 0).astype("int64"),
    )


def load_us_rates() -> pd.DataFrame:
    """Load the death rates of the United States, by age, sex and year, from 1940 to 2014.

    The data is ``survexp.us`` from R's ``survival`` package, and keeps that package's
    licence, LGPL 2 or later. See the ``NOTICE`` file beside it.

    Returns
    -------
    DataFrame
        ========== ======================================================
        ``age``    in whole years, from 0 to 109
        ``sex``    ``male`` or ``female``
        ``year``   calendar year
        ``hazard`` deaths per person-year: R's daily hazard times 365.25
        ========== ======================================================
    """
    return _read("us_rates.csv")


def _read(name: str) -> pd.DataFrame:
    with files(__name__).joinpath(name).open("rb") as file:
        return pd.read_csv(file)
