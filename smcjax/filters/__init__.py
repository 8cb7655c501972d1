"""Filtering methods, one a file, and the scan that runs any of them."""
