import json
import os

import jax
import pytest
from hypothesis import settings

from smcjax.cli.app import main

# Compiling is most of the suite's time, and these halve it. They are read at the first use of JAX.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
    + " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11)),
)
os.environ["JAX_COMPILATION_CACHE_DIR"] = ""  # subprocesses must not fill the user's cache
# The library must work for users who forbid implicit promotion, so every test does.
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Thousands of live executables would exhaust the process's memory mappings."""
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def _promotion(request):
    if request.node.get_closest_marker("inside") is None:
        yield
        return
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@pytest.fixture
def cli(capsys):
    """Run the command line, giving its exit code, output (parsed, for --json) and errors."""

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return code, json.loads(out) if "--json" in arguments and out else out, err

    return run
