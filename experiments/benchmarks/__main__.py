"""Run the benchmarks: `make benchmark`, or `make benchmark CASES="bootstrap"` for some."""

import importlib
import sys

CASES = (
    "likelihood",
    "bootstrap",
    "quasi",
    "epidemic",
    "long_memory",
    "levy",
    "gradients",
    "smoothing",
    "posterior",
    "reading",
    "commands",
)

for case in sys.argv[1:] or CASES:
    if case not in CASES:
        sys.exit(f"no benchmark {case!r}; choose from {', '.join(CASES)}")
    importlib.import_module(f"{__package__}.{case}").main()
