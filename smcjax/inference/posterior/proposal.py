"""A mixture of Student's t laws, fitted to weighted points. Its algebra is small, and on the host."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy.special import gammaln

Points = Float[np.ndarray, "n p"]

_MOST_COMPONENTS = 6
_POINTS_EACH = 10  # effective points for each number that a component has to learn
_ITERATIONS = 20
# One wide component with heavy tails bounds the weights where the others have missed something.
_GUARD_SHARE, _GUARD_WIDTH, _GUARD_DF = 0.1, 1.5, 3.0


def log_sum(logs: np.ndarray) -> np.ndarray:
    """log sum exp over the first axis."""
    peak = np.nan_to_num(logs.max(axis=0), neginf=0.0)
    return peak + np.log(np.exp(logs - peak).sum(axis=0))


def _df(size: int) -> float:
    """Fewer would waste draws in many dimensions, where a normal law keeps to a thin shell."""
    return max(8.0, size)


def _scatter(points: Points, weights: np.ndarray, centre: np.ndarray) -> np.ndarray:
    return (points - centre).T @ ((points - centre) * weights[:, None])


def _factor(scatter: np.ndarray) -> np.ndarray:
    variances = np.diagonal(scatter, axis1=-2, axis2=-1)[..., None]
    return np.linalg.cholesky(scatter + (1e-10 * variances + 1e-30) * np.eye(scatter.shape[-1]))


class Proposal(NamedTuple):
    """The last component is the guard. `spread` is the covariance of what was fitted."""

    shares: Float[np.ndarray, " k"]
    centres: Float[np.ndarray, "k p"]
    factors: Float[np.ndarray, "k p p"]
    dfs: Float[np.ndarray, " k"]
    spread: Float[np.ndarray, "p p"]

    @classmethod
    def about(cls, centre: np.ndarray, spread: np.ndarray) -> Self:
        """One component and its guard."""
        dfs = np.array([_df(len(centre))])
        return cls(np.ones(1), centre[None], _factor(spread)[None], dfs, spread)._guarded(spread)

    def _guarded(self, reach: np.ndarray) -> Self:
        return self._replace(
            shares=np.append((1 - _GUARD_SHARE) * self.shares, _GUARD_SHARE),
            centres=np.vstack([self.centres, self.shares @ self.centres]),
            factors=np.concatenate([self.factors, _GUARD_WIDTH * _factor(reach)[None]]),
            dfs=np.append(self.dfs, _GUARD_DF),
        )

    @property
    def centre(self) -> np.ndarray:
        return self.centres[-1]

    def draw(self, rng: np.random.Generator, count: int) -> Points:
        which = rng.choice(len(self.shares), count, p=self.shares)
        noise, dfs = rng.normal(size=(count, len(self.centre))), self.dfs[which]
        noise *= np.sqrt(dfs / rng.chisquare(dfs))[:, None]
        moves = (noise @ self.factors.mT)[which, np.arange(count)]
        return self.centres[which] + moves

    def _parts(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """For each component and point, the log of share times density, and the squared distance."""
        size, dfs = points.shape[1], self.dfs[:, None]
        white = np.linalg.inv(self.factors) @ (points.T - self.centres[..., None])
        distances = (white**2).sum(axis=1)
        log_volumes = np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)
        level = gammaln((dfs + size) / 2) - gammaln(dfs / 2) - size / 2 * np.log(np.pi * dfs)
        level += (np.log(self.shares) - log_volumes)[:, None]
        return level - (dfs + size) / 2 * np.log1p(distances / dfs), distances

    def log_prob(self, points: Points) -> np.ndarray:
        return log_sum(self._parts(points)[0])

    def refitted(self, points: Points, weights: np.ndarray, rng: np.random.Generator) -> "Proposal":
        """Fit by expectation-maximisation, to `weights` that sum to 1.

        The guard also spans the move from the old centre, so that a climb speeds up, and does
        not shrink to a stop on the way.
        """
        kept, size = weights > 1e-3 / len(weights), points.shape[1]
        points, weights = points[kept], weights[kept] / weights[kept].sum()
        effective, centre, df = 1 / np.sum(weights**2), weights @ points, _df(size)
        trust = effective / (effective + 2 * size)
        spread = trust * _scatter(points, weights, centre) + (1 - trust) * self.spread
        count = int(
            np.clip(effective / (_POINTS_EACH * size * (size + 3) / 2), 1, _MOST_COMPONENTS)
        )
        mixture = Proposal(
            np.full(count, 1 / count),
            points[rng.choice(len(points), count, False, weights)] if count > 1 else centre[None],
            np.tile(_factor(spread), (count, 1, 1)),
            np.full(count, df),
            spread,
        )
        for _ in range(_ITERATIONS * (count > 1)):
            parts, distances = mixture._parts(points)
            owned = effective * weights * np.exp(parts - log_sum(parts)) + 1e-300
            pulls, sizes = owned * (df + size) / (df + distances), owned.sum(axis=1) + 1
            centres = pulls @ points / pulls.sum(axis=1, keepdims=True)
            scatters = np.stack(
                [_scatter(points, *pair) for pair in zip(pulls, centres, strict=True)]
            )
            factors = _factor((scatters + spread) / sizes[:, None, None])
            mixture = mixture._replace(shares=sizes / sizes.sum(), centres=centres, factors=factors)
        return mixture._guarded(spread + np.outer(centre - self.centre, centre - self.centre))
