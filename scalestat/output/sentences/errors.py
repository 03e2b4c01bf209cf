"""Notes on the standard errors."""

from scalestat.errors import listing


def _remedy(jackknifed: bool) -> str:
    return "Check the terms that matter with `bootstrap`." if jackknifed else "Use `se: cr3`, or `bootstrap`."


def _resting(terms: dict[str, float], id: str) -> str:
    named = [f"{name} ({count:.1f})" for name, count in terms.items()]
    shown = ", ".join(named[:5]) + f" and {len(named) - 5:,} more" * (len(named) > 5)
    return f"The information on these terms rests, in effect, on this many clusters of {id}: {shown}."


def _joint_test(name: str, restrictions: int, count: int, p_value: float) -> str:
    return (
        f"The {f'test {name!r}' if name else 'overall Wald test'} has {restrictions} restrictions on {count} "
        f"clusters, so its p-value is too small: allowing for that, as Hotelling's test does, gives {p_value:.2g}. "
        "Test fewer terms at a time."
    )


SENTENCES = {
    "unclustered": "These errors take a group's rows as independent. If they are correlated, set `cluster: {key}`.",
    "parameters_bounded": "With this many fixed effects and levels, the number of parameters is an upper bound.",
    "few_clusters": lambda count, jackknifed: (
        f"With only {count} clusters {'no test is exact' if jackknifed else 'these errors tend to be too small'}. "
        + _remedy(jackknifed)
    ),
    "few_clusters.periods": "With only {count} periods Driscoll-Kraay errors tend to be too small. If the units are "
    "independent of each other, cluster by unit.",
    "few_clusters.test": _joint_test,
    "few_treated_clusters": lambda terms, id, jackknifed: (
        f"{_resting(terms, id)} "
        + (
            "The jackknife's tests may still reject too often. "
            if jackknifed
            else "Their errors are too small, even under `se: cr3`. "
        )
        + "Test them with `bootstrap`, which kept its level in our calibration or rejected too seldom."
    ),
    "few_treated_clusters.one": lambda terms, id: (
        f"{_resting(terms, id)} With one treated cluster no kind of error gives a valid test, nor does the bootstrap. "
        "Compare the estimate with those of placebos in the other clusters."
    ),
    "few_treated_clusters.parts": lambda terms, id: (
        f"{_resting(terms, id)} Their errors are too small, whatever the kind. Test `att`, which pools the cohorts."
    ),
    "no_variance.one_cluster": lambda terms: (
        f"The jackknife gives no error to {listing(terms, 5)}: leaving some one cluster out leaves no estimate. "
        "If these are the clusters' own dummies, absorb them after `|`."
    ),
    "no_variance.one_row": lambda terms: (
        f"These errors do not exist for {listing(terms, 5)}: one row, of leverage 1, settles the estimate. "
        "Merge levels that have a single row."
    ),
    "bootstrap.undefined": "There is no bootstrap of {term}, which has no estimate or no clustered error.",
    "bootstrap.unbounded": "The bootstrap's interval for {term} is open, since its {draws:,} draws reject no value "
    "however far out. That takes more clusters or replications, or a lower `confidence`.",
    "negative_variance": "The multi-way covariance had a negative variance, so its negative eigenvalues were set to 0. "
    "That is a sign of too few clusters; consider clustering one way.",
    "rare_items": "{count:,} items expect fewer than {events} events, so their errors can be far too small. Use "
    "classical errors, or `screen: {{min_count: {least:.0f}}}`.",
    "own_loss": "Classical errors hold only if the loss is a true negative log-likelihood. Otherwise use `se: robust`.",
}
