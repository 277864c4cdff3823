"""The options of a run."""

from dataclasses import dataclass, field, fields


@dataclass(frozen=True)
class Options:
    """Every option; ``None`` means chosen from the problem. The manual describes each."""

    maxiter: int | None = None
    disp: int = True
    hessian: str = "auto"
    barrier_rule: str = "auto"
    preconditioner: str = "auto"
    safeguards: bool = True
    nu_initial: float | None = None
    nu_decrease: float | None = None
    epsilon_initial: float | None = None
    epsilon_decrease: float | None = None
    sufficient_decrease: float = 1e-3
    backtracking: float = 2.0
    nonmonotone_memory: int = 8
    alpha_min: float | None = None
    alpha_max: float | None = None
    lbfgs_memory: int = 20
    model: str = "auto"
    memory: float | None = None
    kkt: str = "auto"
    options_prefix: str = "ipprox_"
    checkpoint_every: int | None = None
    gtol: float | None = None
    check: bool = True
    sampling: bool = True
    seed: int = 0
    #: What there is to say about the options that were given.
    notes: tuple[str, ...] = field(default=(), metadata={"given": False})

    @classmethod
    def names(cls) -> list[str]:
        """The keys that a user may give."""
        return [each.name for each in fields(cls) if each.metadata.get("given", True)]

    @property
    def wanted_solver(self) -> str:
        """The solver of the KKT system that is asked for at every step, if any."""
        named = self.preconditioner in ("factorisation", "feedback", "multigrid")
        return self.preconditioner if named else "factorisation" * (self.kkt == "always")

    def allows(self, solver: str) -> bool:
        """Whether the KKT system's ``"factorisation"`` or ``"multigrid"`` may be used."""
        if self.wanted_solver or self.preconditioner == "control":
            return solver == self.wanted_solver
        return solver != "factorisation" or self.kkt != "never"

    def method_for(self, method: str, has_cones: bool) -> str:
        """``method``, narrowed by the option ``hessian``, if the two and the problem agree."""
        implied = {"auto": method, "lbfgs": "lbfgs"}.get(self.hessian, "newton")
        if method not in ("auto", implied):
            raise ValueError(
                f"options['hessian'] = {self.hessian!r} belongs to method={implied!r}, but the "
                f"method is {method!r}. Leave one of them out."
            )
        if method == "proxgrad" and has_cones:
            raise ValueError(
                "method='proxgrad' needs a prox, which TotalVariation, a norm with of=, cvar and "
                "worst_case do not have. Use 'newton' or 'lbfgs', or leave method out."
            )
        if method == "proxgrad" and self.barrier_rule == "adaptive":
            raise ValueError(
                "The adaptive barrier rule needs Newton or L-BFGS steps. Leave out method or "
                "options['barrier_rule']."
            )
        if method != "proxgrad" and not self.safeguards:
            raise ValueError(
                "options['safeguards'] = False runs the paper's algorithms as printed. Give "
                "method='proxgrad' with it."
            )
        return implied
