"""Where `Factors` was in earlier releases, whose pickled states name this module."""

from smcjax.numerics.linalg.factors import Factors

__all__ = ["Factors"]
