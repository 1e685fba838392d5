"""What a family provides so that its shield can be exported as C. It names its functions; `export` translates them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from .._support import Array
from ..algebra.expr import Expr

Code = Any  # an array, or the text of a call, in C


class Target(Protocol):
    """The C that is being written. An axis of length None is that of a batch with one row."""

    def working(self, name: str, *shape: int | None) -> Code:
        """An array of doubles in the shield's working memory."""

    def working_like(self, name: str, array: Array) -> Code:
        """The same, of this array's shape and kind of number."""

    def formula(self, name: str, about: str, roots: Sequence[Expr]) -> Callable[[Code, Code], Code]:
        """Gives the call that evaluates these expressions of one array into another."""

    def call(self, function: Any, *arguments: Any, instead: dict[Any, Callable[..., Code]] | None = None) -> Code:
        """The call of a compiled function. One that it uses may have another `instead`, which gives the call in C."""


class Port(NamedTuple):
    """A family's part of an export. Its filter must forget by setting its memory to zero.

    Attributes:
        step: Of (target, filter, states, inputs, memory, verdicts): the call that does `Filter.apply` on one row.
        level: Of (target, region, state, result): the call that leaves `region.level` of a finite state in result[0].
    """

    step: Callable[..., Code]
    level: Callable[..., Code]
