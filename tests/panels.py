"""Small panels, and the same models fitted by statsmodels on explicit dummies."""

import itertools
import warnings

import numpy as np
import pandas as pd
import scipy.linalg
import statsmodels.api as sm
from fitting import errors, estimates
from scipy.special import expit

links, families = sm.families.links, sm.families
SLOPES = "x + d + g"
TERMS = ["x", "d", "g[b]", "g[c]"]


def design(frame):
    return np.column_stack([frame.x, frame.d, frame.g == "b", frame.g == "c"]).astype(float)


def panel(seed=0, groups=45, periods=9, kept=0.85):
    """Unbalanced and shuffled. People stay in one region, and move between firms."""
    rng = np.random.default_rng(seed)
    person, t = np.divmod(np.arange(groups * periods), periods)
    n, own = len(t), rng.normal(size=groups)[person]
    frame = pd.DataFrame({"id": person, "t": t, "region": person % 6, "firm": rng.integers(7, size=n)})
    frame["x"], frame["d"] = 3 + rng.normal(size=n) + own / 2, rng.integers(2, size=n)
    frame["g"], frame["o"] = rng.choice(["a", "b", "c"], n, p=[0.3, 0.45, 0.25]), rng.normal(size=n) / 4
    eta = 0.6 * (frame.x - 3) - 0.4 * frame.d + 0.3 * (frame.g == "b") + own + 0.2 * np.sin(t)
    frame["y"] = (rng.random(n) < expit(eta)).astype(int)
    frame["n"] = rng.integers(20, 30, size=n)
    frame["hits"] = rng.binomial(frame.n, 0.4 + 0.1 * np.tanh(eta))
    frame["count"] = rng.poisson(np.exp(eta - 0.5) * rng.gamma(1.5, 1 / 1.5, n))
    frame["many"] = rng.poisson(30 * np.exp(eta / 6))
    frame["size"] = 5 * np.exp(eta / 6) * rng.gamma(30, 1 / 30, n)
    frame["w"], frame["v"] = rng.integers(1, 4, size=n), rng.uniform(0.3, 3, n)
    frame["group_w"] = rng.integers(1, 4, size=groups)[person]
    return frame.sample(frac=kept, random_state=seed).reset_index(drop=True)


def codes(frame, key):
    return frame.groupby(key.split(":")).ngroup().to_numpy()


def dummies(frame, keys):
    """As many as are not redundant."""
    matrix = np.hstack([pd.get_dummies(codes(frame, key)).to_numpy(float) for key in keys])
    _, triangle, order = scipy.linalg.qr(matrix, mode="economic", pivoting=True)
    return matrix[:, np.sort(order[: (np.abs(triangle.diagonal()) > 1e-8).sum()])]


def pruned(frame, y, keys, certain, repeats):
    """Which rows are used, and which are perfectly predicted."""
    used, aside, before = np.ones(len(frame), bool), np.zeros(len(frame), bool), None
    while used.sum() != before:
        before = used.sum()
        for group in (codes(frame, key) for key in keys):
            for value in certain:
                found = used & (np.bincount(group, used & (y != value))[group] == 0)
                used, aside = used & ~found, aside | found
        for group in (codes(frame, key) for key in keys):
            used &= np.bincount(group, used * repeats)[group] > 1
    return used, aside


def jacobian(function, point, step=1e-6):
    moves = step * np.eye(len(point))
    return np.array([(function(point + move) - function(point - move)) / (2 * step) for move in moves]).T


class Dummies:
    """Takes the model keys of a spec, but statsmodels' `family`. With `slopes`, only the dummies are fitted."""

    def __init__(self, frame, outcome, keys, family, design=design, slopes=None, **model):
        self.everything, self.keys, self.family, self.design, self.model = frame, keys, family, design, model
        ones, weights = np.ones(len(frame)), model.get("weights", {})
        given = frame[weights["column"]].to_numpy(float) if weights else ones
        trials = frame[model["trials"]].to_numpy(float) if "trials" in model else ones
        self.repeats = given if weights.get("kind") == "frequency" else ones
        self.weights, self.y = given * trials, frame[outcome].to_numpy(float) / trials
        counts = isinstance(family, families.Poisson | families.NegativeBinomial)
        self.free_dispersion = not counts and not isinstance(family, families.Binomial)
        certain = () if self.free_dispersion else (0,) if counts else (0, 1)
        self.used, self.aside = pruned(frame, self.y, keys, certain, self.repeats)
        self.frame, y, weights = frame[self.used], self.y[self.used], self.weights[self.used]
        self.offset = self.frame[model["offset"]].to_numpy() if "offset" in model else np.zeros(len(y))
        regressors, self.dummies = design(self.frame), dummies(self.frame, keys)
        self.matrix, self.size = np.hstack([regressors, self.dummies]), regressors.shape[1]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self.glm = sm.GLM(y, self.matrix, family, offset=self.offset, var_weights=weights)
            held = self.glm
            if slopes is not None:
                held = sm.GLM(y, self.dummies, family, offset=self.offset + regressors @ slopes, var_weights=weights)
            found = held.fit(tol=1e-11, tol_criterion="params", maxiter=500).params
        self.point = found if slopes is None else np.concatenate([slopes, found])
        self.slopes, self.eta = self.point[: self.size], self.matrix @ self.point + self.offset
        self.mean, self.n, self.k = family.fitted(self.eta), self.repeats[self.used].sum(), len(self.point)
        self.scores = self.glm.score_obs(self.point, scale=1.0)
        observed = model.get("information") == "observed"
        self.bread = np.linalg.inv(-self.glm.hessian(self.point, scale=1.0, observed=observed))
        pearson = weights @ ((y - self.mean) ** 2 / family.variance(self.mean)) / (self.n - self.k)
        self.dispersion = pearson if self.free_dispersion or model.get("dispersion") == "pearson" else 1.0
        self.clusters = np.atleast_1d(model.get("cluster", [])).tolist()
        self.se = "cluster" if self.clusters else model.get("se", "classical")

    @property
    def nested_k(self):
        def is_nested(key):
            return any(
                pd.Series(codes(self.frame, cluster)).groupby(codes(self.frame, key)).nunique().max() == 1
                for cluster in self.clusters
            )

        nested = [key for key in self.keys if is_nested(key)]
        return self.k - (dummies(self.frame, nested).shape[1] - 1 if nested else 0)

    @property
    def factor(self):
        full = isinstance(self.family, families.Gaussian) or self.se == "robust"
        kind, n = self.model.get("small_sample", "full" if full else "groups"), self.n
        g = min((codes(self.frame, cluster).max() + 1 for cluster in self.clusters), default=n)
        return 1.0 if kind == "none" else g / (g - 1) * ((n - 1) / (n - self.nested_k) if kind == "full" else 1)

    def square(self, influence):
        """Of every row of the frame, used or not."""
        total = 0 if self.clusters else (influence.T / self.repeats) @ influence
        for count in range(1, len(self.clusters) + 1):
            for chosen in itertools.combinations(self.clusters, count):
                sums = pd.DataFrame(influence).groupby(codes(self.everything, ":".join(chosen))).sum().to_numpy()
                total = total - (-1) ** count * sums.T @ sums
        return total * self.factor

    def spread(self, values):
        full = np.zeros((len(self.used), *values.shape[1:]))
        full[self.used] = values
        return full

    @property
    def covariance(self):
        if self.se == "opg":
            return np.linalg.inv((self.scores.T / self.repeats[self.used]) @ self.scores) * self.dispersion**2
        return (
            self.bread * self.dispersion
            if self.se == "classical"
            else self.square(self.spread(self.scores @ self.bread))
        )

    @property
    def errors(self):
        return np.sqrt(self.covariance.diagonal()[: self.size])

    def predict(self, **changed):
        """A function from the parameters, and a shift of the linear predictor, to each row's mean."""
        matrix = np.hstack([self.design(self.frame.assign(**changed)), self.dummies])
        return lambda point, shift=0.0: self.family.fitted(matrix @ point + self.offset + shift)

    def change(self, name, after, before, **at):
        high, low = self.predict(**at, **{name: after}), self.predict(**at, **{name: before})
        return lambda *point: high(*point) - low(*point)

    def slope(self, name, **at):
        frame = self.frame.assign(**at)
        tangent = (
            self.design(frame.assign(**{name: frame[name] + 1e-4}))
            - self.design(frame.assign(**{name: frame[name] - 1e-4}))
        ) / 2e-4
        matrix, derivative = np.hstack([self.design(frame), self.dummies]), self.family.link.inverse_deriv
        return lambda point, shift=0.0: (
            derivative(matrix @ point + self.offset + shift) * (tangent @ point[: self.size])
        )

    def average(self, measure, inside=True, aside=0.0, population=False):
        """The mean of `measure` over the rows `inside`, and its error. Perfectly predicted rows count as `aside`."""
        weights = self.weights * (self.used | self.aside) * inside
        weights = weights / weights.sum()
        values = self.spread(measure(self.point)) + self.aside * aside
        gradient = jacobian(lambda point: weights[self.used] @ measure(point), self.point)
        if not population:
            return weights @ values, np.sqrt(gradient @ self.covariance @ gradient)
        influence = weights * (values - weights @ values) + self.spread(self.scores @ self.bread @ gradient)
        return weights @ values, np.sqrt(self.square(influence[:, None]).item())

    def _moments(self):
        link, weights = self.family.link, self.weights[self.used]
        first, second = link.inverse_deriv(self.eta), link.inverse_deriv2(self.eta)
        return (weights * first * other / self.family.variance(self.mean) for other in (first, second))

    def corrected_slopes(self):
        """Fernández-Val and Weidner's correction."""
        (w, z), x = self._moments(), self.matrix[:, : self.size]
        x = x - self.dummies @ np.linalg.solve((self.dummies.T * w) @ self.dummies, (self.dummies.T * w) @ x)
        bias = sum(x.T @ (z / np.bincount(group, w)[group]) for group in (codes(self.frame, key) for key in self.keys))
        return self.slopes + np.linalg.solve((x.T * w) @ x, bias / 2)

    def corrected_average(self, measure):
        (w, z), weights, bias = self._moments(), self.weights[self.used], 0.0
        low, middle, high = (weights * measure(self.point, shift) for shift in (-1e-3, 0.0, 1e-3))
        for group in (codes(self.frame, key) for key in self.keys):
            parts = ((high - low) / 2e-3, (high - 2 * middle + low) / 1e-6, w, z)
            first, second, total_w, total_z = (np.bincount(group, part) for part in parts)
            bias += ((second - first / total_w * total_z) / (2 * total_w)).sum()
        return (middle.sum() - bias) / self.weights[self.used | self.aside].sum()


def assert_agrees(result, reference, terms=TERMS):
    assert result.rows_used == reference.used.sum()
    assert result.dropped_rows.get("perfectly predicted", 0) == reference.aside.sum()
    np.testing.assert_allclose(estimates(result, terms), reference.slopes, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(errors(result, terms), reference.errors, rtol=1e-5)


def assert_effect(found, expected):
    np.testing.assert_allclose([found.estimate, found.std_error], expected, rtol=2e-5, atol=1e-9)


def assert_same(result, other, rtol=1e-6):
    """Two fits agree in all that they report."""

    def numbers(fit):
        values = [*fit.coefficients.values(), *(one.value for one in fit.effects)]
        return np.array([(value.estimate, value.std_error) for value in values], float)

    assert list(result.coefficients) == list(other.coefficients)
    np.testing.assert_allclose(numbers(result), numbers(other), rtol=rtol, atol=1e-8)
    for name in result.statistics.keys() & {"log_likelihood", "null_log_likelihood", "deviance", "parameters", "theta"}:
        np.testing.assert_allclose(result.statistics[name], other.statistics[name], rtol=rtol, err_msg=name)
