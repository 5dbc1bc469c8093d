import gc
import os
import shutil
import tempfile
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings

from spherejax._xla.compiling import is_known_option
from spherejax.cli.main import main
from spherejax.walk.execution import options, passage_job, sizes

# Else each worker, and each process that a test starts, would claim 75% of a GPU.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
# JAX 0.10 still has XLA's older code generator, which compiles the same fusions faster. XLA is told
# to read its flags at each compilation, so that `unoptimised` can choose that one for one test.
NEW_EMITTERS, OLD_EMITTERS = (f"--xla_cpu_use_fusion_emitters={on}" for on in ("true", "false"))
if jax.__version_info__ < (0, 11):
    os.environ["XLA_FLAGS"] = f"--xla_flags_reset {NEW_EMITTERS} {os.environ.get('XLA_FLAGS', '')}"
# This is part of the key of `jit`'s cache, so no other test is given unoptimised code.
UNOPTIMISED = jax.make_user_context(False)
# Start the backend now, so that no command run by a test changes the device count of the others.
jax.devices()


def pytest_configure(config):
    """Compiling is most of the work, so the workers and the processes that they start share it."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="spherejax-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # Workers keep every core busy, so compiling a program in parts only repeats work.
    whole = "xla_cpu_parallel_codegen_split_count"
    if config.getoption("numprocesses", None) and is_known_option((whole, 1)):
        os.environ["XLA_FLAGS"] = f"--{whole}=1 {os.environ.get('XLA_FLAGS', '')}"
    gc.set_threshold(50_000)  # tracing makes many objects, and hardly any garbage


def pytest_collection_finish():
    gc.freeze()  # the imported modules hold no garbage


@pytest.fixture(scope="session")
def new_programs():
    """A list that grows with each compilation."""
    programs = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            programs.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    return programs


@pytest.fixture(autouse=True)
def room_for_compiled_code(new_programs):
    """Each compiled kernel takes memory maps, and XLA aborts past Linux's limit of 65,530."""
    if not new_programs:  # counting the maps takes longer than most tests do
        return
    new_programs.clear()
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.unfreeze()
    # Hypothesis and JAX's check for leaks collect garbage often. They now skip older objects.
    gc.collect()
    gc.freeze()


@pytest.fixture
def unoptimised(monkeypatch):
    """The same fusions, as slower machine code that compiles two to five times faster."""
    flags = os.environ.get("XLA_FLAGS", "")
    monkeypatch.setenv("XLA_FLAGS", flags.replace(NEW_EMITTERS, OLD_EMITTERS))
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    jax.config.update("jax_disable_most_optimizations", True)
    with UNOPTIMISED(True):
        yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def mostly_unoptimised(request):
    """`unoptimised` for a whole file, except for its tests marked `optimised` or `slow`."""
    if not any(map(request.node.get_closest_marker, ("optimised", "slow"))):
        request.getfixturevalue("unoptimised")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    """Run a test in float32 with x64 off, and in float64."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def one_core(monkeypatch):
    monkeypatch.setattr(options, "available_cores", lambda: 1)


@pytest.fixture
def small_chunks(monkeypatch, one_core):
    """A chunk of a watched walk is one step of 16 walkers."""
    monkeypatch.setattr(sizes, "_UNWATCHED", 2**20)
    monkeypatch.setattr(sizes, "_FEWEST_WALKERS", 16)
    monkeypatch.setattr(sizes.Sizes, "_work", 16)
    monkeypatch.setattr(passage_job, "_FEWEST_TURNS", 1)


@pytest.fixture
def command(capsys):
    """Run `spherejax` in this process, and return its status, output and errors."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run
