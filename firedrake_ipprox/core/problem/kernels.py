"""Scalar barrier kernels."""

import math
from abc import ABC, abstractmethod

import numpy as np

from .ranks import Array


class Kernel(ABC):
    r"""A convex, increasing function :math:`\phi` on :math:`t < 0` that blows up at 0.

    The barrier of :math:`H \le 0` is :math:`\sum_i \omega_i \phi(H_i)`. Subclass
    this to supply your own; each method acts entry by entry on a negative array.
    """

    @abstractmethod
    def value(self, t: Array) -> Array:
        r""":math:`\phi(t)`."""

    @abstractmethod
    def derivative(self, t: Array) -> Array:
        r""":math:`\phi'(t) > 0`."""

    @abstractmethod
    def second_derivative(self, t: Array) -> Array:
        r""":math:`\phi''(t) > 0`."""


class LogKernel(Kernel):
    r""":math:`\phi(t) = -\ln(-t)`, also named ``"log"``."""

    def value(self, t: Array) -> Array:
        return -np.log(-t)

    def derivative(self, t: Array) -> Array:
        return -1.0 / t

    def second_derivative(self, t: Array) -> Array:
        return 1.0 / t**2


class PowerKernel(Kernel):
    r""":math:`\phi(t) = (-t)^{-p}` with :math:`p > 0`; ``"inverse"`` is :math:`p = 1`."""

    def __init__(self, p: float) -> None:
        if not 0 < p < math.inf:
            raise ValueError(f"PowerKernel needs a finite exponent p > 0, but got {p}.")
        self.p = float(p)

    def value(self, t: Array) -> Array:
        return (-t) ** -self.p

    def derivative(self, t: Array) -> Array:
        return self.p * (-t) ** (-self.p - 1)

    def second_derivative(self, t: Array) -> Array:
        return self.p * (self.p + 1) * (-t) ** (-self.p - 2)


class LogLikeKernel(Kernel):
    r""":math:`\phi(t) = \ln((t - 1) / t)`, also named ``"loglike"``."""

    def value(self, t: Array) -> Array:
        return np.log1p(-1.0 / t)

    def derivative(self, t: Array) -> Array:
        return 1.0 / (t * (t - 1.0))

    def second_derivative(self, t: Array) -> Array:
        return (1.0 - 2.0 * t) / (t * (t - 1.0)) ** 2


_NAMED = {"log": LogKernel(), "inverse": PowerKernel(1), "loglike": LogLikeKernel()}


def as_kernel(barrier: str | Kernel) -> Kernel:
    """The kernel that a ``barrier=`` argument stands for."""
    if isinstance(barrier, Kernel):
        t = np.array([-0.5, -1e-3])
        if not (np.all(barrier.derivative(t) > 0) and np.all(barrier.second_derivative(t) > 0)):
            raise ValueError(
                f"{type(barrier).__name__} is not a barrier kernel: its first and second "
                "derivatives must be positive for t < 0. Check their signs."
            )
        return barrier
    if isinstance(barrier, str) and barrier in _NAMED:
        return _NAMED[barrier]
    raise ValueError(
        f"Unknown barrier {barrier!r}. Use 'log', 'inverse', 'loglike', PowerKernel(p) "
        "or an instance of your own Kernel."
    )
