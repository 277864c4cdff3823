"""What is remembered of a tape from one call to the next."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

from pyadjoint import Block, Tape
from pyadjoint.block_variable import BlockVariable

from firedrake_ipprox.core.problem.ranks import Array


@dataclass
class Memo:
    """Of one version: digests from the last call, and for data a value that overrides it."""

    taped: int | None = None
    live: int | None = None
    value: Array | None = None
    #: The numbers of the conditions whose ``apply`` would not have changed it.
    idle_conditions: set[int] = field(default_factory=set)


@dataclass
class Ledger:
    """A run writes over the script's values, so each block is checked once.

    It holds no block or holder strongly, and goes when the tape does.
    """

    checked: WeakSet[Block] = field(default_factory=WeakSet)
    #: Variables whose checkpoints are ours.
    published: WeakSet[BlockVariable] = field(default_factory=WeakSet)
    #: By holder's id and the version's number.
    memos: dict[Any, Memo] = field(default_factory=dict)
    #: Why blocks were refused. Later changes by the user could hide that.
    faults: WeakKeyDictionary[Block, str] = field(default_factory=WeakKeyDictionary)
    #: Differences that no change of a weight explained. Each call repeats them.
    doubts: list[str] = field(default_factory=list)


# A tape cannot be weakly referenced, but its first block can.
_LEDGERS: WeakKeyDictionary[Block, Ledger] = WeakKeyDictionary()


def ledger_of(tape: Tape) -> Ledger:
    blocks = tape.get_blocks()
    return _LEDGERS.setdefault(blocks[0], Ledger()) if blocks else Ledger()
