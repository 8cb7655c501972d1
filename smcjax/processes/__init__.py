"""Stochastic processes that models are assembled from."""
