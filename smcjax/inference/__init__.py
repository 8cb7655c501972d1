"""Inference built on filters."""
