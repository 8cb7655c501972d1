"""Where `Pair` was in earlier releases, whose pickled states name this module."""

from smcjax.numerics.linalg.compensated import Pair

__all__ = ["Pair"]
