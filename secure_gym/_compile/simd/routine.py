"""From a function of one row to machine code for a batch."""

import contextlib
import ctypes
import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from ..._support import Array
from .listing import FLOAT, INT, WIDTH, Listing, vector
from .rows import HEADER, WORD, Argument, Layout
from .values import Number, Value, larger, spell

Native = Callable[[tuple[Array, ...]], float]

_REFUSED = -1.0
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.py_object)  # the call releases the GIL
_ROUTINES_KEPT = 256
# Tuned code runs twice as fast, and takes several times as long to compile. Both kinds give the same numbers.
_MOST_ROWS_UNTUNED = 16
_LONGEST_TUNED = 5000  # instructions


def _not_compiled(arrays: tuple[Array, ...]) -> float:
    return _REFUSED


class Routine:
    """Runs `function(*constants, *rows)` on every row of some arrays, which have equally many.

    It is compiled at the first call, and again if the arrays' types or widths change. A call returns the largest of
    what the function returned, and at least 0. A row's results do not depend on the other rows, to the bit.
    """

    _single = False

    def __init__(self, function: Callable[..., Number], *constants: Any) -> None:
        self._function = function
        self._constants = constants
        self._versions: dict[tuple[tuple[Layout, ...], bool], Native] = {}
        self._native: Native = _not_compiled

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._function, *self._constants)

    def __call__(self, *arrays: Array) -> float:
        result = self._native(arrays)
        return result if result >= 0 else self._adapt(arrays)

    def _adapt(self, given: tuple[Array, ...]) -> float:
        if not all(isinstance(array, np.ndarray) for array in given):
            raise TypeError(f"expected NumPy arrays, got {[type(array).__name__ for array in given]}")
        arrays = tuple(np.asarray(array) for array in given)
        layouts = tuple(Layout.of(array, self._single) for array in arrays)
        count, *others = {1} if self._single else {len(array) for array in arrays}
        if others:
            raise ValueError(f"expected equally many rows, got shapes {[array.shape for array in arrays]}")
        if not count:
            return 0.0
        tuned = count > _MOST_ROWS_UNTUNED
        if (layouts, tuned) not in self._versions:
            text = _write(functools.partial(self._function, *self._constants), layouts, tuned)
            self._versions[layouts, tuned] = _compile(text, tuned and text.count("\n") <= _LONGEST_TUNED)
        native = self._native = self._versions[layouts, tuned]
        result = native(arrays)
        if result < 0:
            raise RuntimeError(f"NumPy {np.__version__} lays out its arrays in a way that secure-gym does not know")
        return result


class SingleRow(Routine):
    """Takes the rows themselves, where making a batch of one would take longer than the work."""

    _single = True


def _open_arguments(listing: Listing, layouts: Sequence[Layout]) -> list[Argument]:
    """The arrays in the tuple %arrays, each checked against its layout."""
    complete = listing.let(f"icmp eq i64 {listing.load(INT, '%arrays', HEADER)}, {len(layouts)}")
    listing.do(f"br i1 {complete}, label %complete, label %refuse")
    listing.begin("complete")
    arguments = []
    for place, layout in enumerate(layouts):
        array = listing.load("ptr", "%arrays", tuple.__basicsize__ + WORD * place)
        arguments.append(Argument(listing, array, layout, "refuse"))
    arguments[0].expect(*((INT, argument.count, arguments[0].count) for argument in arguments))
    return arguments


def _write(function: Callable[..., Number], layouts: Sequence[Layout], tuned: bool) -> str:
    """The loop over the rows. Its last pass is filled up with copies of the last row."""
    listing = Listing()
    arguments = _open_arguments(listing, layouts)
    last = listing.let(f"sub i64 {arguments[0].count}, 1")
    before = listing.block
    fits = listing.let(f"icmp ult i64 {last}, {sys.maxsize if tuned else _MOST_ROWS_UNTUNED}")  # unsigned: not -1
    listing.do(f"br i1 {fits}, label %loop, label %refuse")

    listing.begin("loop")
    counter = listing.do(f"%first = phi i64 [0, %{before}]")
    record = listing.do(f"%record = phi {vector(FLOAT)} [zeroinitializer, %{before}]")
    indices = [listing.call(INT, "llvm.smin.i64", INT, listing.let(f"add i64 %first, {k}"), last) for k in range(WIDTH)]
    result = function(*(argument.row(indices) for argument in arguments))
    largest = spell(listing, larger(Value(listing, FLOAT, "%record"), 0.0 if result is None else result), FLOAT)
    following = listing.let(f"add i64 %first, {WIDTH}")
    listing.extend(counter, f", [{following}, %{listing.block}]")
    listing.extend(record, f", [{largest}, %{listing.block}]")
    listing.do(f"br i1 {listing.let(f'icmp sle i64 {following}, {last}')}, label %loop, label %finish")

    listing.begin("finish")
    listing.do(f"ret double {listing.call(FLOAT, f'llvm.vector.reduce.fmax.v{WIDTH}f64', vector(FLOAT), largest)}")
    listing.begin("refuse")
    listing.do(f"ret double {_REFUSED}")
    return listing.module("double @routine(ptr %arrays)")


@functools.lru_cache(maxsize=_ROUTINES_KEPT)
def _compile(text: str, tuned: bool) -> Native:
    """No optimising pass runs on the text, and no instruction carries a fast-math flag."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    features = ""
    with contextlib.suppress(RuntimeError):  # some systems do not tell, and the processor's name then decides
        features = llvm.get_host_cpu_features().flatten()
    machine = target.create_target_machine(llvm.get_host_cpu_name(), features, opt=int(tuned), jit=True)
    module = llvm.parse_assembly(text)
    module.verify()
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    native: Any = _PROTOTYPE(engine.get_function_address("routine"))
    native.engine = engine  # which owns the code
    return native
