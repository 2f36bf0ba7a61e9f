"""What tables say of where their uncertainty comes from: replicates, surveys and imputations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from qinact.common.linalg import Array
from qinact.inference.uncertainty import Uncertainty
from qinact.records import Description, Fact, Weighted


def shows_t(figures: Uncertainty) -> bool:
    """Say whether any of some estimates has limits that are not the plain normal ones."""
    return figures.uses_t or bool(figures.corrected_shares.any())


def t_columns(figures: Uncertainty, small_sample: bool | None = None) -> dict[str, Array]:
    """Return the columns that a frame has only for some options, whatever the data."""
    columns = {}
    if figures.uses_t or small_sample:
        columns["df"] = np.broadcast_to(figures.t_df, figures.estimates.shape)
    if figures.n_imputations:
        columns["missing_share"] = figures.missing_share
    return columns


def df_text(df: float) -> str:
    """Write degrees of freedom, which pooling makes fractional and may make huge."""
    return ">9999" if df > 9999 else f"{df:.0f}" if df >= 100 else f"{round(df, 1):g}"


def seed_text(fit: Weighted) -> str:
    """Write the seed. Pooled fits may each have their own."""
    return "several" if fit.seed is None else str(fit.seed)


def replicates_text(fit: Any, with_seed: bool = True) -> str:
    """Say how many replicates a record's intervals come from."""
    text = f"{fit.uncertainty.n_draws} replicates"
    if len({each.uncertainty.n_draws for each in fit.each}) > 1:
        text = f"at least {text}"
    if fit.members:
        text += f" of each of {len(fit.members)} imputations"
    return f"{text}, seed {fit.seed}" if with_seed and fit.seed is not None else text


def resampling_name(about: Description) -> str:
    """Name the source of the standard errors, for a reader who needs no more."""
    return "a survey bootstrap" if about.is_survey else "perturbation resampling"


def source_text(about: Description, fits: Sequence[Any], is_brief: bool) -> str:
    """End a sentence that says what some intervals are from."""
    if is_brief:
        return f"{resampling_name(about)}."
    return f"{replicates_text(fits[0])}. {mc_error_text(fits)}"


def largest_mc_error(fits: Sequence[Any]) -> str:
    """Write the largest Monte Carlo error of any standard error."""
    largest = max(np.nan_to_num(fit.mc_error).max() for fit in fits)
    return f"{largest:.1%}" if largest >= 0.0195 else f"{largest:.2%}"


def mc_error_text(fits: Sequence[Any]) -> str:
    """Say how far the standard errors would move with the seed."""
    return f"Standard errors have a Monte Carlo error of up to {largest_mc_error(fits)}."


def survey_text(about: Description, fit: Any) -> str:
    """Count a survey's strata, PSUs and degrees of freedom."""
    assert about.psu_counts is not None
    n_strata, n_psus = len(about.psu_counts), about.psu_counts.sum()
    psus = about.named("groups") or "one for each subject"
    strata = f"{n_strata} {'stratum' if n_strata == 1 else 'strata'}"
    return (
        f"{strata} ({about.named('survey_strata')}), {n_psus} PSUs ({psus}) and "
        f"{fit.uncertainty.df:.0f} degrees of freedom"
    )


def facts(about: Description, fit: Any, is_brief: bool) -> list[tuple[Fact, Fact]]:
    """Return the lines that replicates, a survey or pooling add to the heading of a summary."""
    lines = []
    if fit.uncertainty.is_known and not is_brief:
        asked = "none" if fit.precision is None else f"{100 * fit.precision:g}%"
        error = "Largest MC error:", largest_mc_error([fit])
        lines.append((error, ("Precision asked:", asked)))
    if (counts := about.psu_counts) is not None:
        sizes = "Strata, PSUs:", f"{len(counts)}, {counts.sum()}"
        lines.append((sizes, ("Design df:", f"{fit.uncertainty.df:.0f}")))
    if fit.members:
        share = "Largest missing share:", _largest_share([fit])
        lines.append((("Imputations:", str(len(fit.members))), share))
    return lines


def notes(about: Description, fits: Sequence[Any]) -> list[str]:
    """Describe the weights, the clusters or the survey, and the pooling."""
    found = []
    if about.named("weights"):
        found.append(f"Sampling weights: {about.named('weights')}, treated as known.")
    if (counts := about.psu_counts) is not None:
        held = ""
        if about.n_clusters not in (None, counts.sum()):
            held = (
                f" The subjects are a domain, and lie in {about.n_clusters} of the PSUs. "
            )
            # A domain's own count is always lower, so only an older file has the design's.
            if fits[0].uncertainty.df == counts.sum() - len(counts) > 1:
                held += (
                    "This fit was saved by an earlier qinact, whose degrees of freedom count "
                    "every PSU. That is too many, so fit the model again."
                )
            else:
                held += "Its degrees of freedom count only those and their strata."
        found.append(
            f"Survey: {survey_text(about, fits[0])}, for t limits and F tests.{held}"
        )
    elif about.named("groups"):
        found.append(f"Clusters: {about.n_clusters}, by {about.named('groups')}.")
    if fits[0].members:
        found.append(pooling_text(fits))
    return found


def pooling_text(fits: Sequence[Weighted]) -> str:
    """Say how some records were pooled, and how much the missing data matters."""
    members = fits[-1].members
    text = (
        f"Pooled over {len(members)} imputations by Rubin's rules, with t limits. Missing "
        f"data accounts for up to {_largest_share(fits)} of an estimate's variance. Counts are "
        "means over the imputations"
    )
    if len(sizes := {fit.n_subjects for fit in members} - {None}) > 1:
        return f"{text}, which have from {min(sizes)} to {max(sizes)} subjects."
    if _have_other_weights(members):
        return f"{text}. The sampling weights differ between imputations."
    return f"{text}."


def _have_other_weights(members: Sequence[Weighted]) -> bool:
    moments = [fit.weight_moments for fit in members if fit.weight_moments is not None]
    if not moments:
        return False
    squares, products, times = np.ptp(moments, axis=0) > 1e-9 * moments[0]
    return bool(squares or (products and not times))


def _largest_share(fits: Sequence[Any]) -> str:
    shares = (np.nan_to_num(fit.uncertainty.missing_share).max() for fit in fits)
    return f"{max(shares):.0%}"
