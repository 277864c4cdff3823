"""The manual says what the package does: its snippets run, and its lists are whole."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from firedrake.adjoint import pause_annotation

import firedrake_ipprox
from firedrake_ipprox.core.options import Options

ROOT = Path(__file__).parents[1]
DOCS, PACKAGE = ROOT / "docs", ROOT / "firedrake_ipprox"


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [*filter(snippets, [ROOT / "README.md", *sorted(DOCS.glob("*.md"))])],
    ids=lambda p: p.stem,
)
def test_snippets_run_and_their_assertions_hold(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pause_annotation()
    first, *others = snippets(DOCS / "getting-started.md")
    taped, namespace = [code for code in others if "ReducedFunctional(" in code], {}
    for code in dict.fromkeys([first, *taped * (page.stem != "getting-started"), *snippets(page)]):
        exec(compile(code, page.name, "exec"), namespace)
    assert page.stem == "moving" or "hold to the tolerance" in capsys.readouterr().out


def test_sphinx_builds_without_warnings(tmp_path):
    command = [sys.executable, "-m", "sphinx", "-W", "-q", DOCS, tmp_path]
    subprocess.run(command, check=True, env=os.environ)
    assert len(list((tmp_path / "_images").iterdir())) == len(list(ROOT.glob("examples/*.py")))


def test_every_name_and_option_is_documented():
    api, methods = (DOCS / "api.md").read_text(), (DOCS / "methods.md").read_text()
    assert set(re.findall(r"\.\. auto\w+:: (\w+)", api)) == set(firedrake_ipprox.__all__)
    assert all(f"`{name}`" in methods for name in Options.names())


def nodes(folder, but=None):
    paths = set(folder.rglob("*.py")) - {but}
    return [node for path in paths for node in ast.walk(ast.parse(path.read_text()))]


def test_troubleshooting_quotes_real_messages():
    texts = "\n".join(str(n.value) for n in nodes(PACKAGE) if isinstance(n, ast.Constant))
    quotes = re.findall(r"^\| `(.*?)`", (DOCS / "troubleshooting.md").read_text(), re.MULTILINE)
    assert quotes and [quote for quote in quotes if quote not in texts] == []


@pytest.mark.parametrize(
    "layer, forbidden",
    [
        ("core", {"tape", "interface", "firedrake", "pyadjoint", "ufl", "petsc4py", "mpi4py"}),
        ("tape", {"interface"}),
    ],
)
def test_imports_go_one_way(layer, forbidden):
    """``Ranks`` wraps a communicator that it is given, and names MPI's maximum for that."""
    found = nodes(PACKAGE / layer, but=PACKAGE / "core/problem/ranks.py")
    modules = [node.module or "" for node in found if isinstance(node, ast.ImportFrom)]
    modules += [name.name for node in found if isinstance(node, ast.Import) for name in node.names]
    assert forbidden.isdisjoint(module.split(".")[0] for module in modules)
