r"""The Jordan algebra of second-order cones, and Nesterov and Todd's scaling.

An *element* :math:`a = (a_0, a_1)` is a row. It lies in the cone if :math:`a_0 > |a_1|`. The
product is :math:`a \circ b = (a \cdot b,\ a_0 b_1 + b_0 a_1)`, and
:math:`\det a = a_0^2 - |a_1|^2`. The formulas are those of Alizadeh and Goldfarb
(Math. Program. 95, 2003).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..problem.ranks import Array

#: The products of the rows of two arrays, as a column.
Dot = Callable[[Array, Array], Array]


class Element(NamedTuple):
    head: Array
    tail: Array


def product(dot: Dot, a: Element, b: Element) -> Element:
    return Element(a.head * b.head + dot(a.tail, b.tail), a.head * b.tail + b.head * a.tail)


def usage(dot: Dot, a: Element, det: Array, change: Element) -> Array:
    """One over the step along ``change`` that takes ``a`` to the boundary, or less than zero."""
    root = np.sqrt(det)
    head = (a.head * change.head - dot(a.tail, change.tail)) / root
    tail = change.tail - a.tail * ((head + change.head) / (a.head + root))
    return (np.sqrt(dot(tail, tail)) - head) / root


class Scaling:
    """The matrix W with ``W z = W^-1 s``, for ``s`` and ``z`` with these determinants."""

    def __init__(self, dot: Dot, s: Element, det_s: Array, z: Element, det_z: Array) -> None:
        self._dot, root_s, root_z = dot, np.sqrt(det_s), np.sqrt(det_z)
        self._det = root_s * root_z
        cosine = np.maximum((s.head * z.head + dot(s.tail, z.tail)) / self._det, 1.0)
        #: W squared is ``factor (2 w w^T - J)``, with ``J = diag(1, -I)``.
        self.factor, norm = root_s / root_z, np.sqrt(2 + 2 * cosine)
        self.w = Element(
            (s.head / root_s + z.head / root_z) / norm, (s.tail / root_s - z.tail / root_z) / norm
        )
        self._point = self.apply(z)

    def apply(self, a: Element, power: int = 1) -> Element:
        """W, or for a ``power`` of -1 its inverse, times ``a``."""
        head, tail, size = self.w.head, power * self.w.tail, self.factor ** (power / 2)
        along = self._dot(tail, a.tail)
        return Element(
            size * (head * a.head + along), size * (a.tail + tail * (a.head + along / (1 + head)))
        )

    def products(self, s: Element, z: Element) -> Element:
        return product(self._dot, self.apply(s, -1), self.apply(z))

    def slack_for(self, products: Element) -> Element:
        """The ``s`` that has these products with the ``z`` of this scaling."""
        point = self._point
        head = (point.head * products.head - self._dot(point.tail, products.tail)) / self._det
        return self.apply(Element(head, (products.tail - head * point.tail) / point.head))
