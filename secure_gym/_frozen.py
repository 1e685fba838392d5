"""Objects and arrays that cannot change once they are built, so that what was proved of them stays true."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ._support import Array


def frozen(values: ArrayLike, dtype: DTypeLike | None = None) -> Array:
    """A read-only copy. It is backed by `bytes`, so `setflags` cannot make it writable again.

    Numba compiles anew for a read-only array: give compiled functions a `.copy()`.
    """
    array = np.asarray(values, dtype=dtype)
    return np.frombuffer(array.tobytes(), array.dtype).reshape(array.shape)


class Immutable:
    """Refuses to set or delete attributes once `__init__` has called `_seal()`. Cached properties still work."""

    _sealed = False
    _how_to_change = "use `replace` to get a changed copy"

    def _seal(self) -> None:
        self.__dict__["_sealed"] = True

    def _refuse_change(self, name: str) -> None:
        if self._sealed:
            raise AttributeError(f"cannot change {name}: a {type(self).__name__} is immutable; {self._how_to_change}")

    def __setattr__(self, name: str, value: object) -> None:
        self._refuse_change(name)
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        self._refuse_change(name)
        super().__delattr__(name)


@dataclass(eq=False)
class FrozenData(Immutable):
    """An immutable dataclass. Each field that is annotated `Array` is frozen, as doubles unless `_dtypes` says not."""

    _dtypes: ClassVar[Mapping[str, DTypeLike]] = {}
    _how_to_change = "use `dataclasses.replace` to get a changed copy"

    def __post_init__(self) -> None:
        for field in fields(self):
            if field.type in ("Array", "Array | None") and (value := getattr(self, field.name)) is not None:
                setattr(self, field.name, frozen(value, self._dtypes.get(field.name, np.float64)))
            elif field.type == "float":
                setattr(self, field.name, float(getattr(self, field.name)))
        self._seal()

    def by_name(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), tuple(self.by_name().values())
