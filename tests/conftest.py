import jax
import numpy as np
import pytest
from hypothesis import settings

from spherejax.cli.main import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
# Start the backend now, so that no command run by a test changes the device count of the others.
jax.devices()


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
def command(capsys):
    """Run `spherejax` in this process, and return its status, output and errors."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run
