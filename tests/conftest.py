import gc
from collections import Counter

import matplotlib
import pytest
from firedrake.adjoint import (
    Tape,
    continue_annotation,
    pause_annotation,
    set_working_tape,
    stop_disk_checkpointing,
)
from firedrake.petsc import PETSc

matplotlib.use("Agg")
# PETSc reads the command line too, and would list pytest's flags as unused.
PETSc.Options()["options_left"] = False


def _unsampled(items):
    """Other methods than Newton's on two ranks, and the cases that ``sampled`` passes over.

    All methods share the model, which is where the ranks work together. Tests of what a method
    does in parallel are marked ``every_method``.
    """
    seen = Counter()
    for item in items:
        given = getattr(getattr(item, "callspec", None), "params", {})
        other = given.get("_nprocs") == 2 and given.get("method") in ("lbfgs", "proxgrad")
        if other and not item.get_closest_marker("every_method"):
            yield item
            continue
        for marker in item.iter_markers("sampled"):
            if all(given.get(name) == value for name, value in marker.kwargs.items()):
                seen[key := (item.function, *marker.kwargs)] += 1
                if (seen[key] - 1) % marker.args[0]:
                    yield item


def _repeated(items):
    """The cases on one rank that also run on two, but for the first of each test."""
    names, tests = {item.nodeid for item in items}, set()
    for item in items:
        if "nprocs=1" in item.nodeid and item.nodeid.replace("nprocs=1", "nprocs=2") in names:
            if item.function in tests:
                yield item
            tests.add(item.function)


def pytest_addoption(parser):
    parser.addoption("--exhaustive", action="store_true", help="leave out no combination")


def pytest_collection_modifyitems(config, items):
    """Leave out the combinations of parameters that repeat others."""
    for find in () if config.getoption("exhaustive") else (_unsampled, _repeated):
        spare = set(find(items))
        config.hook.pytest_deselected(items=list(spare))
        items[:] = [item for item in items if item not in spare]


@pytest.fixture(autouse=True)
def tape():
    """A new tape, with annotation on."""
    with set_working_tape(Tape()) as fresh, stop_disk_checkpointing():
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
