"""One-step risk figures of a scale mixture, their recalibration, and tests of them."""

import functools
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special, stats

_SPACING = 0.01  # of the lattice of logarithms, on which the figures are right to about 0.01%
_MARGIN = 400  # points of it beyond the least and the greatest scale: a factor of 55
_NEGLIGIBLE = 1e-12  # a share of the mixture
_LEAST_CHANCE = 1e-300  # so that its logarithm is finite
_NORMAL_DF = 1e8  # stands for infinity
CALIBRATION_DAYS, FEWEST_CALIBRATION_DAYS = 1000, 250  # 10 and 2.5 violations at 99%


class Shocks(NamedTuple):
    """`SkewStudentT` of mean 0 and variance 1, on the host. The defaults make it normal."""

    df: float = np.inf
    skew: float = 0.0

    def _halves(self) -> tuple[float, float, float, float]:
        """A finite df, the scale that gives its t unit variance, and Hansen's a and b."""
        df = min(self.df, _NORMAL_DF)
        scale = np.sqrt(1 - 2 / df)
        mean = 4 * self.skew * stats.t.pdf(0, df) / scale * (df - 2) / (df - 1)
        return df, scale, mean, np.sqrt(1 + 3 * self.skew**2 - mean**2)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        df, scale, mean, deviation = self._halves()
        stretched = mean + deviation * x
        stretch = 1 + self.skew * np.sign(stretched)
        return stats.t.logpdf(stretched / stretch, df, scale=scale) + np.log(deviation)

    def loss_tails(self, loss: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """P(L > loss) and E max(L - loss, 0), where L is minus a shock."""
        df, scale, mean, deviation = self._halves()
        stretched = deviation * loss - mean
        far = stretched >= 0  # beyond the mode
        stretch = np.where(far, 1 - self.skew, 1 + self.skew)
        z = np.abs(stretched) / stretch / scale
        tail = stats.t.sf(z, df)
        beyond = stretch * tail
        excess = stretch**2 * scale * (stats.t.pdf(z, df) * (df + z**2) / (df - 1) - z * tail)
        excess = excess / deviation - np.where(far, 0, loss)
        return np.where(far, beyond, 1 - beyond), excess


@functools.lru_cache(maxsize=64)
def _lattice_tails(shocks: Shocks, reach: int) -> tuple[np.ndarray, np.ndarray]:
    return shocks.loss_tails(np.exp(_SPACING * np.arange(-reach, reach + 1)))


class _Lattice(NamedTuple):
    """Losses and scales at evenly spaced logarithms, and a shock's tails at their ratios.

    Each scale of a mixture lies `fractions` of the way from its place among `scales` to the next.
    """

    losses: np.ndarray
    scales: np.ndarray
    places: np.ndarray
    fractions: np.ndarray
    beyond: np.ndarray
    excess: np.ndarray

    @classmethod
    def of(cls, log_scales: np.ndarray, shocks: Shocks) -> Self:
        logs = log_scales / _SPACING
        origin = np.floor(logs.min())
        places = np.floor(logs - origin).astype(int)
        size = places.max() + 2
        reach = size - 1 + _MARGIN
        table = 2 ** int(reach).bit_length()  # few sizes, so that the tails are seldom evaluated
        tails = (a[table - reach : table + reach + 1] for a in _lattice_tails(shocks, table))
        losses = np.exp(_SPACING * (origin + np.arange(-_MARGIN, size + _MARGIN)))
        return cls(losses, losses[_MARGIN:-_MARGIN], places, logs % 1, *tails)


class Losses(NamedTuple):
    """One day's forecast: at each of these `losses`, the chance of more, and the mean excess."""

    losses: Float[np.ndarray, " k"]
    chances: Float[np.ndarray, " k"]
    excesses: Float[np.ndarray, " k"]

    @classmethod
    def of(cls, log_scales: np.ndarray, weights: np.ndarray, shocks: Shocks) -> Self:
        """Of a mixture over scales. Scales and losses share a lattice, so sums are convolutions."""
        kept = weights > _NEGLIGIBLE * weights.sum()
        lattice = _Lattice.of(log_scales[kept], shocks)
        shares = weights[kept] / weights[kept].sum()
        places, size = lattice.places, len(lattice.scales)
        above = shares * lattice.fractions
        masses = np.bincount(places, shares - above, size) + np.bincount(places + 1, above, size)
        chances = np.convolve(lattice.beyond, masses, "valid")
        excesses = np.convolve(lattice.excess, masses * lattice.scales, "valid")
        return cls(lattice.losses, np.maximum(chances, _LEAST_CHANCE), excesses)

    @classmethod
    def of_each(cls, log_scales: np.ndarray, weights: np.ndarray, shocks: Shocks) -> list[Self]:
        """`of` for each row of `weights`. Few scales, shared by many days, need one product."""
        lattice = _Lattice.of(log_scales, shocks)
        shares = weights / weights.sum(axis=1, keepdims=True)
        masses = np.hstack([shares * (1 - lattice.fractions), shares * lattice.fractions])
        places = np.append(lattice.places, lattice.places + 1)

        def at_places(tail: np.ndarray) -> np.ndarray:
            return sliding_window_view(tail, len(lattice.losses))[::-1][places]

        chances = np.maximum(masses @ at_places(lattice.beyond), _LEAST_CHANCE)
        excesses = (masses * lattice.scales[places]) @ at_places(lattice.excess)
        return [cls(lattice.losses, *day) for day in zip(chances, excesses, strict=True)]

    def chance_of(self, loss: float) -> float:
        """Of losing more. Any gain gets the chance of a loss, which serves for the tail."""
        return float(np.exp(np.interp(loss, self.losses, np.log(self.chances))))

    def loss_at(self, chance: float | np.ndarray) -> np.ndarray:
        return np.interp(-np.log(chance), -np.log(self.chances), self.losses)

    def risks(self, level: float) -> tuple[float, float]:
        """The value at risk v, and the expected shortfall v + E max(loss - v, 0) / (1 - level)."""
        risk = float(self.loss_at(1 - level))
        return risk, float(np.interp(risk, self.losses, self.losses + self.excesses / (1 - level)))

    def recalibrated(self, past: np.ndarray, level: float) -> tuple[float, float]:
        """`risks`, read at the chances that `recalibrate` takes from the `past`."""
        chance, tail = recalibrate(past, level)
        return float(self.loss_at(chance)), float(self.loss_at(tail).mean())


def recalibrate(past: Float[np.ndarray, " t"], level: float) -> tuple[float, np.ndarray]:
    """The chance at which to read a value at risk, and those to average for its shortfall.

    `past` holds the chance that each earlier forecast gave to the loss that followed. They would be
    uniform under a true model; their empirical distribution serves instead. That is filtered
    historical simulation.
    """
    past = past[~np.isnan(past)][-CALIBRATION_DAYS:]
    if len(past) < FEWEST_CALIBRATION_DAYS:
        raise ValueError(
            f"--calibrate needs {FEWEST_CALIBRATION_DAYS} earlier returns, and has {len(past)}"
        )
    # With these positions, a further draw falls below the quantile with just that chance.
    chance = float(np.quantile(past, 1 - level, method="weibull"))
    return chance, past[past <= chance]


class Coverage(NamedTuple):
    """P-values: Kupiec's, of the rate; Christoffersen's, of independence; and of both."""

    kupiec: float
    christoffersen: float
    conditional_coverage: float


def _best_log_likelihood(counts: np.ndarray) -> float:
    return float(special.xlogy(counts, counts / max(counts.sum(), 1)).sum())


def coverage(violated: Bool[np.ndarray, " t"], level: float) -> Coverage:
    """Likelihood-ratio tests that violations come at the rate 1 - level, and not in clusters."""
    counts = np.bincount(violated, minlength=2)
    rate = 2 * (_best_log_likelihood(counts) - counts @ np.log([level, 1 - level]))
    pairs = np.bincount(2 * violated[:-1] + violated[1:], minlength=4).reshape(2, 2)
    memory = 2 * (sum(map(_best_log_likelihood, pairs)) - _best_log_likelihood(pairs.sum(axis=0)))
    return Coverage(*stats.chi2.sf([rate, memory, rate + memory], [1, 1, 2]).tolist())


def shortfall_p_value(losses: np.ndarray, shortfalls: np.ndarray) -> float:
    """A t test that the losses of the violations match their expected shortfalls, on average.

    It follows McNeil and Frey (2000). Their ratios are skewed, so it is rough for fewer than 20.
    """
    return float(stats.ttest_1samp(losses / shortfalls, 1).pvalue) if len(losses) > 2 else np.nan
