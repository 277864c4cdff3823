"""Imports go one way, in the order that docs/architecture.md gives."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import firedrake_ipprox

ROOT = Path(firedrake_ipprox.__file__).parent
#: The parts of each folder. A part imports only from those in earlier groups.
ORDER = {
    "": "core | regularizers | tape | interface",
    "tape": "upstream | evaluation | reading kkt | subsamples | model",
    "tape.evaluation": "graph | forms spaces | solvers | nodes",
    "tape.reading": "script | readers controls filing | checks constraints | norms publishing"
    " samples | survey | scripts",
}


def imported(path):
    package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{each.name}" for each in node.names)


@pytest.mark.parametrize("folder", ORDER)
def test_no_import_goes_upwards(folder):
    place = ROOT.joinpath(*folder.split("."))
    prefix = ".".join(place.relative_to(ROOT.parent).parts) + "."
    level = {part: k for k, group in enumerate(ORDER[folder].split("|")) for part in group.split()}
    for path in set(place.rglob("*.py")) - {place / "__init__.py"}:
        own = path.relative_to(place).with_suffix("").parts[0]
        names = (name.removeprefix(prefix) for name in imported(path) if name.startswith(prefix))
        for other in {name.split(".")[0] for name in names} - {own, "__version__"}:
            assert level[other] < level[own], f"{path} imports {other}"
