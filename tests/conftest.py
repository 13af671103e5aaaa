import gc
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from beartype import BeartypeConf, beartype
from jaxtyping import install_import_hook

typechecker = beartype(conf=BeartypeConf(is_pep484_tower=True))  # an int may stand for a float
sys.modules["shape_checks"] = sys.modules[__name__]
jax.config.update("jax_numpy_dtype_promotion", "strict")
gc.set_threshold(100_000, 50, 100)  # tracing makes many small objects, and little garbage

# Compiling is most of the tests' time. These halve it, for code that runs about half as fast.
QUICK_COMPILE = [
    "--xla_backend_optimization_level=1",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_use_fusion_emitters=false",
]


def flags_that_xla_has(flags):
    """XLA aborts on a flag that it has dropped, so another process tries them first."""
    trial = [sys.executable, "-c", "import jax; jax.devices()"]
    tried = subprocess.run(
        trial, env=os.environ | {"XLA_FLAGS": " ".join(flags)}, capture_output=True, text=True
    )
    return [flag for flag in flags if not tried.returncode or flag not in tried.stderr]


def pytest_configure(config):
    # Every call into the package is held to its annotations, shapes included. That doubles the time of the
    # host's work, so a run of only the slow tests goes without it.
    if config.option.markexpr != "slow":
        install_import_hook("jdcbct", "shape_checks.typechecker")
    if "XLA_FLAGS" not in os.environ:
        os.environ["XLA_FLAGS"] = " ".join(flags_that_xla_has(QUICK_COMPILE))
    # The workers already fill the cores, and BLAS's waiting threads take time from them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # On a GPU, the first worker would otherwise take three quarters of the memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # Workers and subprocesses share what any of them compiled.
    if config.pluginmanager.has_plugin("cacheprovider"):
        cache = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(config.cache.mkdir("jax")))
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


@pytest.fixture(scope="session")
def reference_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data are not beside this checkout")
    return folder
