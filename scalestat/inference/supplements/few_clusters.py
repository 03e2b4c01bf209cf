"""Warnings that clustered errors rest on too few clusters: in all, for one term, or for one joint test."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from scalestat.decisions import Note
from scalestat.inference.errors.cluster import Cluster
from scalestat.inference.errors.partial_leverage import effective_clusters, suspect_means, suspects

if TYPE_CHECKING:
    from scalestat.inference.findings import Findings

FEW_CLUSTERS = 40
FEW_EFFECTIVE = 10
ABOUT_ONE = 2  # effective clusters; one treated among several counts for a little over 1


def _in_all(errors: Cluster, count: int) -> Iterator[Note]:
    if count >= FEW_CLUSTERS:
        return
    if errors.spec.se == "driscoll_kraay":
        yield Note("few_clusters.periods", count=count)
    else:
        yield Note("few_clusters", count=count, jackknifed=errors.spec.se == "cr3")


def _for_terms(findings: "Findings", errors: Cluster) -> Iterator[Note]:
    """A `did` model's effects stand for its dummies, as they do in the tables."""
    names, att, did = errors.solution.basis.names, findings.att_gradients, findings.figures.get("did")
    hidden = {*did["cells"], *did["controls"]} if did and att else set()
    for key in errors.keys:
        few = min(FEW_EFFECTIVE, errors.clusters[key] / 2)
        gradients = suspect_means(errors, key, few, att)
        gradients |= {names[at]: np.eye(1, len(names), at)[0] for at in suspects(errors, key, few, hidden)}
        if not gradients:
            continue
        counts = zip(gradients, effective_clusters(errors, key, np.stack([*gradients.values()], 1)), strict=True)
        found, facts = {name: float(count) for name, count in counts if count < few}, {"id": ":".join(key)}
        if parts := {name: found.pop(name) for name in att if name in found and name != "att"}:
            yield Note("few_treated_clusters.parts", terms=parts, **facts)
        if alone := {name: count for name, count in found.items() if count < ABOUT_ONE}:
            yield Note("few_treated_clusters.one", terms=alone, **facts)
        if several := {name: count for name, count in found.items() if name not in alone}:
            yield Note("few_treated_clusters", terms=several, jackknifed=errors.spec.se == "cr3", **facts)


def _for_tests(findings: "Findings", count: int) -> Iterator[Note]:
    """Were the clusters alike and normal, the statistic would follow Hotelling's T², which is far wider than χ²."""
    statistics, level = findings.statistics, 1 - findings.solution.spec.confidence
    tests = [
        (test.name, test.statistic * (test.df if test.df_denominator else 1), test.df, test.p_value)
        for test in findings.tests
        if test.statistic is not None and test.p_value is not None
    ]
    if "wald_df" in statistics and not findings.solution.spec.did:  # nobody reads a test of all its cells
        tests.append(("", statistics["wald_statistic"], int(statistics["wald_df"]), statistics["wald_p_value"]))
    for name, chi2, size, p_value in tests:
        if not max(2, count / 10) <= size < count:
            continue
        wider = float(special.fdtrc(size, count - size, max(chi2, 0) * (count - size) / (size * (count - 1))))
        if size >= count / 2 or p_value < level <= wider:
            yield Note("few_clusters.test", name=name, restrictions=size, count=count, p_value=wider)


def supplement(findings: "Findings") -> "Findings":
    errors = findings.uncertainty.errors
    if not isinstance(errors, Cluster) or not errors.clusters:
        return findings
    count = min(errors.clusters.values())
    notes = [*_in_all(errors, count), *_for_tests(findings, count)]
    if errors.spec.cluster:
        notes += _for_terms(findings, errors)
    return replace(findings, notes=[*findings.notes, *notes])
