"""Interior-point proximal optimisation for Firedrake and pyadjoint.

``minimize`` replaces pyadjoint's, and adds pointwise state constraints and
nonsmooth regularizers.
"""

from .core.outer.run import Record
from .core.problem.kernels import Kernel, LogKernel, LogLikeKernel, PowerKernel
from .core.problem.protocol import StartError
from .core.regularizers.nodes import Nodes
from .interface.barrier_functional import BarrierReducedFunctional
from .interface.checkpoint import CheckpointError
from .interface.optimize import IPProxSolver, maximize, minimize
from .interface.plotting import plot_field, plot_history, plot_result
from .interface.result import InfeasibleError, Interrupted, NotConvergedError, Result
from .interface.scipy_method import scipy_method
from .interface.script_functional import ScriptFunctional
from .regularizers import (
    Box,
    L2Ball,
    L2Norm,
    NuclearNorm,
    Regularizer,
    SquaredL2Norm,
    TotalVariation,
)
from .tape.evaluation.graph.failures import StorageError
from .tape.reading.constraints.mesh_quality import MeshQuality
from .tape.reading.constraints.state_constraint import StateConstraint
from .tape.reading.controls.shape_control import ShapeControl
from .tape.reading.norms.terms import GroupL2Norm, L1Norm
from .tape.reading.samples.measures import cvar, sample_mean, worst_case
from .tape.reading.script.errors import ReplayError, ReplayWarning

__version__ = "0.1.0"

__all__ = [
    "BarrierReducedFunctional",
    "Box",
    "CheckpointError",
    "GroupL2Norm",
    "IPProxSolver",
    "InfeasibleError",
    "Interrupted",
    "Kernel",
    "L1Norm",
    "L2Ball",
    "L2Norm",
    "LogKernel",
    "LogLikeKernel",
    "MeshQuality",
    "Nodes",
    "NotConvergedError",
    "NuclearNorm",
    "PowerKernel",
    "Record",
    "Regularizer",
    "ReplayError",
    "ReplayWarning",
    "Result",
    "ScriptFunctional",
    "ShapeControl",
    "SquaredL2Norm",
    "StartError",
    "StateConstraint",
    "StorageError",
    "TotalVariation",
    "cvar",
    "maximize",
    "minimize",
    "plot_field",
    "plot_history",
    "plot_result",
    "sample_mean",
    "scipy_method",
    "worst_case",
]
