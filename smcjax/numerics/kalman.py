"""Where `Estimate` was in earlier releases, whose pickled states name this module."""

from smcjax.numerics.linalg.kalman import Estimate

__all__ = ["Estimate"]
