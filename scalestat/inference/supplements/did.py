"""The effects of a `did` model, and a warning for an ordinary model that should be one."""

from dataclasses import replace

from scalestat.decisions import Note, TermReason
from scalestat.inference.findings import Findings
from scalestat.inference.supplements.bootstrap import Target, with_bootstrap


def supplement(findings: Findings) -> Findings:
    model = findings.solution.model
    if model.spec.did:
        return _with_effects(findings)
    if len(model.formula.fixed_effects) < 2:
        return findings
    from scalestat.inference.did.switches import staggered_regressors

    return replace(findings, notes=[*findings.notes, *staggered_regressors(model)])


def _with_effects(findings: Findings) -> Findings:
    from scalestat.estimators.did.rollout import COHORT, PERIOD
    from scalestat.estimators.did.staggered import Staggered
    from scalestat.inference.did.before_start import before_start
    from scalestat.inference.did.effects import TreatmentEffects

    plan, solution, estimator = findings.plan, findings.solution, findings.plan.estimator
    assert isinstance(estimator, Staggered)
    effects, never = TreatmentEffects(plan, solution, findings.uncertainty), estimator.did.control == "never"
    rows = [*effects.rows()] if solution.spec.effects else []
    unknown = any(note and note.key == "effect.not_estimable" for _, note in rows[:1])
    if never:
        test = effects.pre_trend()
        notes = [Note("no_pre_trend")] * (test is None)
    else:
        earlier, test, notes = before_start(plan, estimator)
        rows[1:1] = earlier
    if effects.emptied:
        notes.insert(0, Note("separation.cells", cells=effects.emptied))
    added = {name for factor in estimator.rollout.factors(linear=False) for name in factor.names}
    collinear = [name for name, reason in solution.model.dropped_terms.items() if reason == TermReason.COLLINEAR]
    if unknown and (terms := [name for name in collinear if name not in added]):
        notes.insert(0, Note("covariate_hides_att", terms=terms))

    def applies(note: Note) -> bool:
        return note.key != "averaged_rows" and note.facts.get("column") not in (PERIOD, COHORT)

    controls = (factor for factor in estimator.rollout.factors(linear=False) if factor.label in (PERIOD, COHORT))
    figures = {
        "cells": [dummy.name for dummy in estimator.rollout.dummies],
        "controls": [name for factor in controls for name in factor.names if name in findings.coefficients],
        "reference": -1 if never else None,
    }
    if solution.spec.bootstrap and "att" in solution.spec.bootstrap.terms:
        findings = with_bootstrap(findings, [Target("att", *effects.overall())])
    return replace(
        findings,
        effects=rows,
        tests=[*findings.tests, *filter(None, [test])],
        notes=[*filter(applies, findings.notes), *notes],
        figures=findings.figures | {"did": figures},
        att_gradients=effects.gradients() if rows else {},
    )
