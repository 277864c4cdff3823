import gc
from collections import Counter

import matplotlib
import pytest
from firedrake.adjoint import Tape, continue_annotation, pause_annotation, set_working_tape
from firedrake.petsc import PETSc

matplotlib.use("Agg")
# PETSc reads the command line too, and would list pytest's flags as unused.
PETSc.Options()["options_left"] = False


def pytest_collection_modifyitems(config, items):
    """Leave out the combinations of parameters that repeat others.

    A test for both numbers of ranks tries its other methods on one rank only. All methods share
    the model, which is where the ranks work together. Tests of what a method does in parallel
    are marked ``every_method``. A test that is ``sampled`` runs a part of its dearest cases.
    """
    seen = Counter()

    def is_spare(item):
        given = getattr(getattr(item, "callspec", None), "params", {})
        twin = given.get("_nprocs") == 2 and given.get("method") in ("lbfgs", "proxgrad")
        if twin and not item.get_closest_marker("every_method"):
            return True
        for marker in item.iter_markers("sampled"):
            if all(given.get(name) == value for name, value in marker.kwargs.items()):
                seen[key := (item.function, *marker.kwargs)] += 1
                return (seen[key] - 1) % marker.args[0] > 0
        return False

    spare = list(filter(is_spare, items))
    config.hook.pytest_deselected(items=spare)
    items[:] = [item for item in items if item not in spare]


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
