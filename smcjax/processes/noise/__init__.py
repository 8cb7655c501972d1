"""Correlated Gaussian noise, its prediction, and ARMA processes over it."""
