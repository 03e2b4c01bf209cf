"""A model's loss as a function of its parameters: each evaluation is one pass over the blocks."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from scalestat.absorb.levels.equations import LevelEquations, LevelScore
from scalestat.design.basis import Basis
from scalestat.engine import Array, Block, Store
from scalestat.engine.loops import mirror_upper
from scalestat.estimators.block_fit import BlockFit, BlockTask, Derivatives, Direction, FunctionalForm, Moving, Point
from scalestat.solve.information import Information
from scalestat.solve.objective import Evaluation
from scalestat.solve.steps import STEP_SCALE

MAX_STRIDE = 3.0  # of a row's linear predictor, under the log link and the links of probabilities


@dataclass(frozen=True)
class DerivativesTask(BlockTask[Point, Derivatives]):
    curvature: str | None

    def run(self, fit: BlockFit, inputs: Point) -> Derivatives:
        return fit.derivatives(self.curvature)


@dataclass(frozen=True)
class RowCurvature(BlockTask[Point, Array]):
    curvature: str
    for_host = True

    def run(self, fit: BlockFit, inputs: Point) -> Array:
        if self.form.likelihood.linear and self.curvature != "opg" and self.form.block_fit is BlockFit:
            return fit.rows.weigh(fit.xp.zeros_like(fit.rows["y"]) + 1)
        return fit.curvature(self.curvature)


class Stride(BlockTask[Moving, Array]):
    """The farthest that a step's secondary levels move a row's linear predictor, other than toward separation."""

    def run(self, fit: BlockFit, inputs: Moving) -> Array:
        xp, y, step = fit.xp, fit.rows["y"], inputs.direction
        projection, (zeros, ones) = fit.projection("expected"), self.form.likelihood.separable
        move, by_levels = (
            projection.residualize(fit.linear(one)) for one in (step, step._replace(slopes=0 * step.slopes))
        )
        stride = xp.minimum(xp.abs(move), xp.abs(by_levels))  # the slopes may undo what the levels do
        stride = stride * xp.real((y != 0) | (move >= 0)) if zeros else stride
        return xp.max(stride * xp.real((y != 1) | (move <= 0)) if ones else stride)


@dataclass(frozen=True)
class Objective:
    """Parameters are the slopes on the solved scale, then the levels of the secondary fixed effects."""

    blocks: Store[Block]
    basis: Basis
    form: FunctionalForm
    equations: LevelEquations
    theta: float = 1.0
    held: np.ndarray | float = 0.0  # slopes on the stored columns that do not move
    rough: float | None = (
        None  # the energy of the last step, if many levels need only be solved well enough for the next
    )

    @property
    def size(self) -> int:
        return self.basis.size + sum(self.form.absorbed.sizes)

    def stored(self, x: np.ndarray) -> Direction:
        return Direction(self.basis.expand(x[: self.basis.size]), x[self.basis.size :])

    def point(self, x: np.ndarray) -> Point:
        slopes, levels = self.stored(x)
        return Point(slopes + self.held, levels, np.array(self.theta))

    def sums(self, x: np.ndarray, curvature: str | None) -> Derivatives:
        sums = self.blocks.compute(DerivativesTask(self.form, curvature), self.point(x))
        if sums.curvature:
            mirror_upper(sums.curvature.gram)
        return sums

    def score(self, score: np.ndarray, level_score: np.ndarray | None) -> np.ndarray:
        return np.concatenate([self.basis.project(score), [] if level_score is None else level_score])

    def shorten(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Among many levels a few overshoot, unseen in the total loss, to where Newton's method never returns from."""
        form, levels = self.form, step[self.basis.size :]
        if not len(levels) or form.likelihood.link.kind.range[0] != 0:
            return step
        if np.ptp(levels) * len(form.absorbed.sizes) <= MAX_STRIDE:
            return step
        blocks = self.blocks.flat_map(lambda block: [block] if block.size else [])
        strides = blocks.computed(Stride(form), Moving(self.point(x), self.stored(step)), lambda _, stride: [stride])
        return step / max(1.0, float(max(strides.total())) / MAX_STRIDE)

    def evaluate(self, x: np.ndarray, curvature: str | None = None) -> Evaluation:
        return self.assemble(x, self.sums(x, curvature), curvature)

    @np.errstate(all="ignore")
    def assemble(
        self, x: np.ndarray, sums: Derivatives, kind: str | None, rank: bool = False, stepping: bool = True
    ) -> Evaluation:
        """Uses up `sums`. With `rank`, columns that earlier ones explain are left out of information and score.

        `stepping` says that a step from here is likely to be asked for.
        """
        basis, curvature, rounding = self.basis, sums.curvature, 1e-13 if self.form.exact else 1e-6
        plain = Evaluation(float(sums.loss), rounding * float(sums.size), self.score(sums.score, sums.level_score))
        if kind is None or curvature is None or not plain.finite:
            return plain
        norms, matrix = basis.project_diagonal(curvature.gram), basis.project_square(curvature.gram)
        if not np.isfinite(norms).all():
            return replace(plain, loss=np.nan)
        for between in (curvature.absorbed.between_groups, curvature.between_events):
            if between is not None:
                matrix -= basis.project_square(mirror_upper(between))
        levels, regression = None, np.zeros((0, basis.size))
        dispersion = float(np.nan_to_num(np.divide(curvature.squares, curvature.expected), nan=1.0, posinf=1.0))
        if (absorbed := curvature.absorbed).cross is not None:
            weigh = functools.partial(self.blocks.computed, RowCurvature(self.form, kind), self.point(x))
            cross = np.ascontiguousarray(basis.project(absorbed.cross.T).T)
            ahead = LevelScore(plain.score[basis.size :, None], STEP_SCALE * dispersion) if stepping else None
            levels, regression = self.equations.regress(absorbed, weigh, cross, np.abs(norms), ahead, self.rough)
            explained = cross.T @ regression
            matrix -= (explained + explained.T) / 2
        information = Information(matrix, norms, levels, regression, rank, borrowed=matrix is curvature.gram)
        score = np.concatenate([plain.score[: basis.size][information.kept], plain.score[basis.size :]])
        return Evaluation(plain.loss, plain.noise, score, kind, information, dispersion, float(curvature.imbalance))

    def release(self) -> None:
        self.equations.release()
