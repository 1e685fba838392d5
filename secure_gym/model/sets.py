"""What the package needs to know of a set of states, whatever its shape."""

from typing import Protocol

from numpy.typing import ArrayLike

from .._support import Array


class StateSet(Protocol):
    """A bounded set around `centre`. In x = centre + frame @ y it is roughly the unit ball."""

    @property
    def n(self) -> int: ...

    @property
    def centre(self) -> Array: ...

    @property
    def frame(self) -> Array: ...

    @property
    def log_volume(self) -> float: ...

    @property
    def volume_is_exact(self) -> bool:
        """False if `log_volume` is an estimate."""

    @property
    def is_costly(self) -> bool:
        """True if `level` takes a proof for each state, so that callers should ask about few."""

    def level(self, states: ArrayLike) -> Array:
        """(..., n) -> (...): at most 0 just on the set, and about -1 deep inside it."""

    def edge(self, rays: Array) -> Array:
        """States just inside the edge, one for each direction in y."""

    def sample(self, rays: Array, depths: Array, reach: float) -> Array:
        """Random states, most of them in the set, as a function of the draws alone.

        Each ray is `frame` times a standard normal vector. A depth of 1 asks for a state on the edge, and any
        other is the n-th root of a uniform number. `reach` shrinks a set that has a single centre towards it.
        """
