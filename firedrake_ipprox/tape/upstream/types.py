"""Names for the kinds of object that Firedrake and pyadjoint pass around."""

from __future__ import annotations

from typing import TypeAlias

import firedrake as fd
import ufl
from firedrake.functionspaceimpl import WithGeometryBase
from pyadjoint import AdjFloat

#: A function space or its dual.
Space: TypeAlias = WithGeometryBase
#: Something with a value at each dof.
Field: TypeAlias = fd.Function | fd.Cofunction
#: An object of the script that has a value.
Holder: TypeAlias = fd.Function | fd.Cofunction | fd.Constant | fd.MeshGeometry | AdjFloat
Expr: TypeAlias = ufl.core.expr.Expr
#: A form, an interpolation or a plain expression.
Symbolic: TypeAlias = ufl.BaseForm | Expr
