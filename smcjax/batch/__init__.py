"""Batch experiments: a grid of filters or fits from a config, on any devices or machines."""

from smcjax.batch.runner import run_config
from smcjax.batch.store import load_results

__all__ = ["load_results", "run_config"]
