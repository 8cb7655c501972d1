"""Subordinators, the Levy processes that they time, and linear SDEs."""
