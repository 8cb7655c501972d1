"""Checking a model, and a filter's own error."""
