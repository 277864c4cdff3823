r"""Azmi and De Marchi's Algorithm 2, for any inner solver.

With a barrier :math:`B`, the subproblem at :math:`\nu` is to minimise
:math:`F(u) + R(u) + \nu B(H(u))`.

1. For :math:`k = 1, 2, \dots`
2. find a strictly feasible :math:`\varepsilon_k`-stationary point :math:`u_k` of the
   subproblem at :math:`\nu_k`, starting from :math:`u_{k-1}`;
3. set :math:`\mu_k = \nu_k \nabla B(H(u_k))`;
4. if :math:`(u_k, \mu_k)` is an :math:`\varepsilon`-KKT point,
5. return :math:`u_k`;
6. set :math:`\varepsilon_{k+1} = \max(\varepsilon, \theta_\varepsilon \varepsilon_k)` and
   :math:`\nu_{k+1} = \theta_\nu \nu_k`.

The options ``nu_initial`` and ``nu_decrease`` give those two sequences. Without them,
``schedule`` replaces them. In either case ``safeguards`` may end a subproblem that has stalled,
which the paper does not.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import count

from ..inner.base import InnerSolver, Iterate
from .safeguards import Safeguards
from .schedule import adapt, is_last


def interior_point(solver: InnerSolver) -> Iterator[tuple[int, Iterate]]:
    """Yield every inner iterate with its ``k``, for as long as asked."""
    options, safeguards = solver.options, Safeguards(solver)
    theta_nu = options.nu_decrease or solver.nu_decrease
    theta_epsilon = options.epsilon_decrease or theta_nu
    nu, epsilon = solver.current.nu, options.epsilon_initial or options.nu_initial
    for k in count(1):  # line 1
        nu, epsilon_k = adapt(solver, k, nu, epsilon)  # with the max of line 6
        for iterate in safeguards.solve(nu, epsilon_k):  # line 2; iterate.density is line 3
            yield k, iterate  # lines 4 and 5: Run stops at the first that meets the tolerance
        if epsilon is None and is_last(solver):
            epsilon = 0.0
        else:
            nu, epsilon = theta_nu * nu, epsilon and theta_epsilon * epsilon  # line 6
