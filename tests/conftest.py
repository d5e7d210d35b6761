import gc
import importlib.metadata
import os
import tempfile

import pytest

os.environ.setdefault("MPLBACKEND", "agg")
# The command line keeps compiled programs in the user's cache, which tests must neither fill nor depend on.
_cache = tempfile.TemporaryDirectory(prefix="jbandit-tests-", ignore_cleanup_errors=True)
os.environ["XDG_CACHE_HOME"] = _cache.name

# Nearly all of the tests' time is compilation, and these cut it to a third. XLA aborts on a flag that it does not know.
# Set XLA_FLAGS, even to nothing, to test the programs as users get them.
if importlib.metadata.version("jaxlib").startswith("0.10."):
    _quick = "backend_optimization_level=1", "cpu_use_fusion_emitters=false", "llvm_disable_expensive_passes=true"
    os.environ.setdefault("XLA_FLAGS", " ".join(f"--xla_{flag}" for flag in _quick))
# Tests run in several processes, whose idle threads would spin on each other's cores.
for _threads in ("OPENBLAS_NUM_THREADS", "PJRT_NPROC"):
    os.environ.setdefault(_threads, "1")
# Tracing makes many small objects, and each full collection walks all that JAX has cached.
gc.set_threshold(50_000, 20, 100)


@pytest.fixture(scope="session", autouse=True)
def for_any_platform():
    """Tracing both sides of every barrier would add a tenth to the tests' time. This gives the function that does."""
    from jbandit.numerics import lanes

    real, lanes._on_a_cpu = lanes._on_a_cpu, lambda remedy, value: remedy(value)
    return real


@pytest.fixture(scope="module")
def unoptimised():
    """For modules that compile many programs and run each for only a few rounds."""
    import jax

    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
