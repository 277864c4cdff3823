import gc

import matplotlib
import pytest
from firedrake.adjoint import Tape, continue_annotation, pause_annotation, set_working_tape

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def tape():
    """A new tape, with annotation on."""
    with set_working_tape(Tape()) as fresh:
        continue_annotation()
        yield fresh
        pause_annotation()
    # Firedrake's caches grow, and would be searched for garbage over and over.
    gc.collect()
    gc.freeze()


@pytest.fixture(params=["newton", "lbfgs", "proxgrad"])
def method(request):
    return request.param


@pytest.fixture
def shared_path(tmp_path):
    """One temporary folder for all ranks."""
    from firedrake import COMM_WORLD

    return COMM_WORLD.bcast(tmp_path)
