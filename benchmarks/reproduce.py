"""Section 6 of Azmi and De Marchi's paper, by its own method and by the default one."""

import argparse
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from cases import OPTIMA, PAPER_SCHEDULE, elliptic
from measure import table

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import dictionary_learning  # noqa: E402

KERNELS = ("log", "inverse", "loglike")
#: The outer and inner iterations that the paper gives for its dictionary.
PUBLISHED = {"log": "81 / 48,822", "inverse": "103 / 101,408", "loglike": "80 / 45,610"}


def counts(result: Any) -> str:
    assert result.success, result.message
    return f"{result.outer_iterations} / {result.inner_iterations:,}"


def elliptic_rows(settings: Sequence[str], sizes: Sequence[int]) -> Iterator[Sequence[Any]]:
    for setting in settings:
        for n in sizes:
            case, optimum = elliptic(setting, n), OPTIMA[n][setting]
            results = [
                case.solve(PAPER_SCHEDULE, method="proxgrad", barrier=kernel, tol=1e-5)
                for kernel in KERNELS
            ]
            error = max(abs(result.objective - optimum) for result in results)
            assert all(case.state(r.control).dat.data_ro.max() < case.cap for r in results)
            yield setting, n, *map(counts, results), f"{error:.1e}", counts(case.solve(tol=1e-5))


def dictionary_rows(faces: Any) -> Iterator[Sequence[Any]]:
    for kernel in KERNELS:
        runs = [
            dictionary_learning.learn(faces, barrier=kernel, **options)
            for options in (dictionary_learning.PAPER, {})
        ]
        figures = [figure for run in runs for figure in (counts(run), f"{run.fun:.2f}")]
        yield kernel, PUBLISHED[kernel], *figures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faces", type=Path, help="images; by default the Database of Faces")
    parser.add_argument("--full", action="store_true", help="also id1 and id2 at n = 128")
    flags = parser.parse_args()
    faces = dictionary_learning.load_faces(flags.faces)
    header = ("setting", "n", *KERNELS, "largest error", "default method")
    table("Mesh study", header, elliptic_rows(["id0"], [32, 64, 128]))
    sizes = [32, 64, 128] if flags.full else [32, 64]
    table("Active state bound", header, elliptic_rows(["id1", "id2"], sizes))
    header = ("kernel", "published", "proxgrad", "its objective", "default method", "its objective")
    table("Dictionary learning", header, dictionary_rows(faces))
