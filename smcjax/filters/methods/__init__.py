"""Filtering methods, one a file."""
