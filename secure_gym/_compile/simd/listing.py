"""The text of one function in LLVM's assembly language, as it is written."""

import itertools

WIDTH = 4  # rows to an instruction: an AVX register of doubles
FLOAT, INT, BOOL = "double", "i64", "i1"


def vector(kind: str) -> str:
    """The type of one such number for each of `WIDTH` rows."""
    return f"<{WIDTH} x {kind}>"


class Listing:
    """Instructions in the order in which they run.

    Attributes:
        block: The label of the block that is being written.
    """

    def __init__(self) -> None:
        self.block = "entry"
        self._lines: list[str] = []
        self._declarations: dict[str, None] = {}  # a set that keeps its order
        self._numbers = itertools.count()

    def name(self) -> str:
        """A new name for a result or a block."""
        return f"t{next(self._numbers)}"

    def do(self, instruction: str) -> int:
        """Append an instruction, and return its place."""
        self._lines.append(instruction)
        return len(self._lines) - 1

    def extend(self, place: int, text: str) -> None:
        """Finish an instruction that refers to later ones."""
        self._lines[place] += text

    def let(self, instruction: str) -> str:
        """Append an instruction, and return the name of its result."""
        result = f"%{self.name()}"
        self._lines.append(f"{result} = {instruction}")
        return result

    def begin(self, block: str) -> None:
        self.block = block
        self._lines.append(f"{block}:")

    def call(self, result: str, function: str, kind: str, *operands: str) -> str:
        """Call one of LLVM's or the C library's functions, whose operands all have the type `kind`."""
        self._declarations[f"declare {result} @{function}({', '.join([kind] * len(operands))})"] = None
        return self.let(f"call {result} @{function}({', '.join(f'{kind} {operand}' for operand in operands)})")

    def address(self, base: str, offset: int | str) -> str:
        """`offset` bytes on from `base`."""
        return self.let(f"getelementptr i8, ptr {base}, i64 {offset}") if offset else base

    def load(self, kind: str, base: str, offset: int | str = 0) -> str:
        return self.let(f"load {kind}, ptr {self.address(base, offset)}, align 1")

    def pack(self, kind: str, parts: list[str]) -> str:
        """A vector of these scalars."""
        packed = "poison"
        for place, part in enumerate(parts):
            packed = self.let(f"insertelement {vector(kind)} {packed}, {kind} {part}, i32 {place}")
        return packed

    def unpack(self, kind: str, packed: str) -> list[str]:
        """The scalars of a vector."""
        return [self.let(f"extractelement {vector(kind)} {packed}, i32 {place}") for place in range(WIDTH)]

    def module(self, signature: str) -> str:
        return "\n".join([*self._declarations, f"define {signature} nounwind {{", "entry:", *self._lines, "}"])
