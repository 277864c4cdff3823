"""What a problem needs of its tape, found before any statement is read."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from typing import Any

import firedrake as fd
from firedrake.adjoint import EnsembleReducedFunctional
from pyadjoint import get_working_tape
from pyadjoint.reduced_functional import AbstractReducedFunctional
from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy

from firedrake_ipprox.core.problem.ranks import Ranks
from firedrake_ipprox.regularizers import Box, Regularizer, is_composite

from ..evaluation.forms.shape_derivatives import follows_mesh
from ..evaluation.forms.templates import Library
from ..evaluation.graph.ensemble import Team
from ..evaluation.graph.variables import Variable
from ..evaluation.nodes.user_objects import is_plain
from .checks.refusals import refuse_unfollowable, refuse_unrestorable
from .constraints.quantities import Quantities
from .controls.vector import Controls, communicator
from .norms.collection import Norms
from .script.activity import Activity
from .script.errors import ReplayError
from .script.measure_block import spanning_blocks
from .script.recording_tape import RecordingTape
from .script.shapes import Shapes


def unwrap(functional: AbstractReducedFunctional) -> Any:
    """The reduced functional itself, if it is one."""
    if isinstance(functional, ReducedFunctionalNumPy):
        return functional.rf
    if not isinstance(functional, AbstractReducedFunctional):
        raise TypeError(
            f"Expected a ReducedFunctional, but got {type(functional).__name__}. Build one with "
            "ReducedFunctional(J, Control(u))."
        )
    return functional


def team_of(functional: Any) -> tuple[Ranks, Team]:
    """The ranks of this member, and all members that work on a functional."""
    summed = functional if type(functional) is EnsembleReducedFunctional else None
    own = summed.local_reduced_functional if summed else functional
    tape = getattr(own, "tape", None) or get_working_tape()
    ensembles = [block.ensemble for block in spanning_blocks(getattr(own, "tape", None))]
    ensembles += filter(None, [getattr(summed, "ensemble", None), getattr(own, "members", None)])
    if any(each is not ensembles[0] for each in ensembles):
        raise ValueError("The model uses several Ensemble objects. Make one, and use that for all.")
    ranks = Ranks(ensembles[0].comm if ensembles else communicator(functional.controls, tape))
    return ranks, Team(ranks, next(iter(ensembles), None), summed)


def is_first_rank(functional: AbstractReducedFunctional) -> bool:
    """Whether this is rank 0 of all that work on a functional."""
    if isinstance(functional, EnsembleReducedFunctional):
        return functional.ensemble.global_comm.rank == 0
    return team_of(functional)[1].everyone.rank == 0


class Survey:
    """The controls, quantities and active statements of this ensemble member's ``functional``.

    It refuses what cannot be followed. ``terms`` are each control's regularizers.
    """

    def __init__(
        self,
        functional: AbstractReducedFunctional,
        constraints: Any,
        terms: Sequence[list[Regularizer]],
    ) -> None:
        if fd.utils.complex_mode:
            raise NotImplementedError(
                "Firedrake is in complex mode, where inequalities have no meaning. Use a real "
                "build, with the real and imaginary parts as two components."
            )
        functional = unwrap(functional)
        ensemble = functional if type(functional) is EnsembleReducedFunctional else None
        self.functional = ensemble.local_reduced_functional if ensemble else functional
        self.plain = is_plain(self.functional)
        ranks, self.team = team_of(functional)
        self.library = Library(ranks)
        self.team.agreed(lambda: self._look(functional, constraints, terms, ranks), ReplayError)
        self._require_agreement()
        self.notes += self._unused_controls()

    def _look(
        self, functional: Any, constraints: Any, terms: Sequence[list[Regularizer]], ranks: Ranks
    ) -> None:
        if tape := getattr(self.functional, "tape", None):
            refuse_unrestorable(tape)
        moving = getattr(self.functional, "derivative_components", None)
        frozen = set(range(len(functional.controls))).difference(moving) if moving else set()
        self.controls = Controls(functional.controls, ranks, frozen)
        terms = terms or [[] for _ in functional.controls]
        self.norms = Norms(terms)
        #: The terms that have a prox.
        self.terms = [[term for term in own if not is_composite(term)] for own in terms]
        self.quantities = Quantities(
            constraints, self.norms.quantities, self.controls, tape, self.library
        )
        self.objective = [self.functional.functional.block_variable] if self.plain else []
        if self.plain and not isinstance(self.functional.functional, float):
            raise TypeError(
                "The objective must be a scalar, such as assemble(form), not a Function."
            )
        transcript = self.quantities.transcript
        #: What the constraints and the norms read.
        self.observed = self.quantities.taped(Activity(transcript, self.objective).needed)
        self.activity = Activity(transcript, self.objective + self.observed)
        refuse_unfollowable(self.activity)
        self.shapes = Shapes(self.activity)
        self.library.resting = self.shapes.resting(ranks)
        self.notes = self.quantities.check(self.activity, self.shapes)
        if any(map(self._differs_when_moved, self.controls.variables, terms)):
            self.notes.append(
                "Regularizers and bounds= are taken on the mesh as it was before the control moved "
                "it. Put what must follow the mesh into the functional or a StateConstraint."
            )

    def _require_agreement(self) -> None:
        """Members would wait for each other in vain, unless they take the same steps."""
        team, start = self.team, self.controls.start
        used = {statement.block for statement in self.activity.statements}
        own = [block in used for block in spanning_blocks(self.quantities.tape)]
        if any(other != own for other in team.of_members(own)):
            raise ValueError(
                "The members do not use the same measures with ensemble=. Give all of them the "
                "same objective, and pass a constraint on such a measure on all of them."
            )
        if team.shares_control and team.everyone.any(
            len(set(team.of_members(zlib.crc32((start + 0.0).tobytes())))) > 1
        ):
            raise ValueError(
                "The members start from different controls. Give them all the same mesh and the "
                "same start, as by ensemble.bcast(u)."
            )

    def _differs_when_moved(self, control: Variable, terms: list[Regularizer]) -> bool:
        """Whether a control's ``terms`` would mean something else on a moved mesh."""
        homes = [] if control.scalar else [part.mesh() for part in control.space]
        return any(
            follows_mesh([term.lower, term.upper], mesh)
            if isinstance(term, Box)
            else mesh in homes or getattr(getattr(term, "of", None), "expression", None) is not None
            for mesh in self.shapes.first
            for term in terms
        )

    def _unused_controls(self) -> list[str]:
        if self.team.everyone.any(not (self.plain and self.quantities.all_taped)):
            return []
        unused = [
            k
            for k, taped in enumerate(self.controls.taped)
            if not self.team.everyone.any(
                taped in self.activity.needed or k in self.controls.frozen
            )
        ]
        if len(unused) + len(self.controls.frozen) == len(self.controls.taped) and unused:
            remedy = (
                "Call continue_annotation() before the model runs, and build Control(u) for the "
                "value of u that the model used."
            )
            if isinstance(self.quantities.tape, RecordingTape):
                remedy = "The script must compute with its arguments."
            raise ReplayError(
                f"The functional does not depend on control {unused[0]} on the tape, and no "
                f"constraint does. {remedy} The tape misses copies through .dat or prolong."
            )
        numbers = ", ".join(map(str, unused))
        text = f"Neither the functional nor a constraint depends on control {numbers} on the tape."
        return [text] if unused else []
