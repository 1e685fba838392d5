"""Translates the shield's own Python to C, statement by statement. The exported guarantee rests on it.

A function that Numba compiles becomes a C function with the same loops and branches, for the sizes at hand. A plain
function, such as those that the gate runs on symbols, is run now: its loops are written out and its lists become
variables. Whatever could mean something else in C raises `Untranslatable`.
"""

from __future__ import annotations

import ast
import builtins
import contextlib
import functools
import inspect
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._compile.simd import clip, larger, select, smaller
from . import syntax
from .operations import SPELLED, TRANSLATED
from .program import Body, Program
from .syntax import INDENT, KINDS, TYPES, Scalar, Untranslatable, View, binary, choice, is_number, plain, scalar, widest

_SYMBOLS = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.FloorDiv: "//",
    ast.Mod: "%",
    ast.BitAnd: "&",
    ast.BitOr: "|",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}
_EXTREMES: dict[object, Callable[..., Any]] = {max: larger, min: smaller}
_FIELDS = ("first", "second", "third")  # of the struct in which a tuple is returned


class _Source(NamedTuple):
    tree: ast.FunctionDef
    lines: list[str]
    is_compiled: bool


@functools.cache
def _source(function: Callable[..., Any]) -> _Source:
    text = inspect.getsource(function)
    (tree,) = ast.parse(text).body
    assert isinstance(tree, ast.FunctionDef)
    return _Source(tree, text.splitlines(), bool(tree.decorator_list) or function in (larger, smaller, clip))


def _names(nodes: Iterable[ast.AST], context: type = ast.expr_context) -> list[str]:
    found = (part for node in nodes for part in ast.walk(node))
    return [part.id for part in found if isinstance(part, ast.Name) and isinstance(part.ctx, context)]


def _jumps(statements: list[ast.stmt]) -> bool:
    """Whether they can break or continue the loop that they are in."""
    branches = (node.body + node.orelse for node in statements if isinstance(node, ast.If))
    return any(isinstance(node, ast.Break | ast.Continue) for node in statements) or any(map(_jumps, branches))


def _is_static(value: Any) -> bool:
    return not isinstance(plain(value), Scalar | View)


def _like(original: tuple[Any, ...], parts: Iterable[Any]) -> tuple[Any, ...]:
    return getattr(type(original), "_make", tuple)(parts)


def call(program: Program, function: Any, *arguments: Any) -> Any:
    """Translate a function for these arguments, and return the call.

    Arguments are `Scalar`s and `View`s, constants of any type, and tuples of all these.
    """
    function = TRANSLATED.get(function, function)
    if spell := SPELLED.get(function):
        return spell(*arguments)
    function = getattr(function, "py_func", function)
    tree, _, is_compiled = _source(function)
    body = Body()
    frame = _Frame(program, body, function)
    parameters: list[tuple[str, str, str]] = []  # the name, the declaration and the argument

    def receive(wanted: str, value: Any, stays_constant: bool) -> Any:
        if isinstance(value, tuple):
            labels = getattr(value, "_fields", [re.findall(r"\w+", getattr(v, "text", wanted))[-1] for v in value])
            return _like(value, (receive(label, part, True) for label, part in zip(labels, value)))
        if _is_static(value) and (stays_constant or not (is_number(value) or isinstance(value, np.ndarray))):
            return plain(value)
        value = program.table(wanted, value) if isinstance(value, np.ndarray) else value
        name = body.name(wanted, fixed=stays_constant or not frame.stores[wanted])
        if isinstance(value, View):
            parameters.append((name, value.declared(f"{name}[]" if value.shape else f"*{name}", 1), value.text))
            return replace(value, text=name)
        value = scalar(value)
        kind = float if frame.annotations.get(wanted) == "float" else value.kind
        parameters.append((name, f"{TYPES[kind]} {name}", value.text))
        return Scalar(name, kind)

    for name, value in frame.match(arguments):
        frame.variables[name] = receive(name, value, not is_compiled)
    frame.stores.update(list(frame.variables))
    with body.block() as lines:
        frame.run(tree.body)
    if not lines:
        return None
    used = set(syntax.identifiers("\n".join(lines)))
    declarations, passed = ([row[column] for row in parameters if row[0] in used] for column in (1, 2))
    kinds = [widest(*column) for column in zip(*frame.returned, strict=True)]
    result = TYPES[kinds[0]] if kinds else "void"
    if len(kinds) > 1:
        members = " ".join(f"{TYPES[kind]} {field};" for kind, field in zip(kinds, _FIELDS))
        result = program.define(f"{tree.name}_result", f"typedef struct {{ {members} }} @;")
    text = "\n".join(lines).replace("return ({", f"return (({result}){{")
    name = program.function(tree.name, inspect.getdoc(function) or "", result, declarations, text)
    value = Scalar(f"{name}({', '.join(passed)})", kinds[0] if kinds else type(None))
    return _Several(value.text, result, kinds) if len(kinds) > 1 else value


class _Several(NamedTuple):
    """A call that returns a struct."""

    text: str
    struct: str
    kinds: list[type]


class _Frame:
    """One Python function as it is translated. A plain one that another calls writes into the caller's body."""

    def __init__(self, program: Program, body: Body, function: Callable[..., Any], is_inlined: bool = False) -> None:
        self.program = program
        self.body = body
        self.function = function
        self.is_inlined = is_inlined
        tree, self.source, self.is_compiled = _source(function)
        self.annotations = {arg.arg: ast.unparse(arg.annotation) for arg in tree.args.args if arg.annotation}
        self.stores = Counter(_names(tree.body, ast.Store))
        self.variables: dict[str, Any] = {}
        self.returned: list[Any] = []

    def match(self, arguments: Iterable[Any]) -> Iterable[tuple[str, Any]]:
        bound = inspect.signature(self.function).bind(*arguments)
        bound.apply_defaults()
        return bound.arguments.items()

    def refuse(self, node: ast.AST) -> Untranslatable:
        return Untranslatable(f"in {self.function.__qualname__}: {ast.unparse(node).splitlines()[0]}")

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """What is first assigned within it cannot be read after it."""
        before = set(self.variables)
        yield
        self.variables = {name: value for name, value in self.variables.items() if name in before}

    def run(self, statements: list[ast.stmt]) -> bool:
        """Returns whether they surely end in a return or a jump, after which nothing is translated."""
        for node in statements:
            first = len(self.body.lines)
            has_ended = self.statement(node)
            if len(self.body.lines) > first and self.is_compiled:
                self.body.lines[first:first] = self.remarks(node)
            if has_ended:
                return True
        return False

    def remarks(self, node: ast.stmt) -> list[str]:
        """The comments above a statement and beside it."""
        above = itertools.takewhile(lambda line: line.lstrip()[:1] == "#", reversed(self.source[: node.lineno - 1]))
        texts = [line.partition("  # ")[2] for line in [*list(above)[::-1], self.source[node.lineno - 1]]]
        return [f"/* {syntax.inert(text)} */" for text in texts if text]

    def statement(self, node: ast.stmt) -> bool:
        match node:
            case ast.Expr(value=ast.Constant()):
                pass
            case ast.Expr(value=ast.Call() as value):
                if isinstance(result := self.value(value), Scalar):
                    self.body.write(f"{result.text};")
            case ast.Assign(targets=[ast.Name() as first, *others], value=value):
                self.assign(first, self.value(value))
                for other in others:
                    self.assign(other, self.variables[first.id])
            case ast.Assign(targets=[only], value=value) | ast.AnnAssign(target=only, value=ast.expr() as value):
                self.assign(only, self.value(value))
            case ast.AugAssign(target=updated, op=op, value=value):
                old, change, symbol = self.value(updated), self.value(value), _SYMBOLS[type(op)]
                new = binary(symbol, old, change)
                if self.is_compiled and KINDS.index(new.kind) <= KINDS.index(old.kind):
                    self.body.write(f"{old.text} {symbol}= {scalar(change).text};")
                else:
                    self.assign(updated, new)
            case ast.If():
                return self.branch(node)
            case ast.For(orelse=[]):
                return self.loop(node) if self.is_compiled else self.written_out(node)
            case ast.Return(value=returned):
                self.leave(returned and self.value(returned))
                return True
            case ast.Break() | ast.Continue() if self.is_compiled:
                self.body.write(f"{ast.unparse(node)};")
                return True
            case _:
                raise self.refuse(node)
        return False

    def leave(self, value: Any) -> None:
        if self.is_inlined:
            self.returned.append(value)
        elif value is None:
            self.body.write("return;")
        else:
            parts = value if isinstance(value, tuple) else (value,)
            self.returned.append(parts)
            text = ", ".join(scalar(part).text for part in parts)
            self.body.write(f"return {text};" if len(parts) == 1 else f"return ({{{text}}});")

    def assign(self, target: ast.expr, value: Any) -> None:
        match target:
            case ast.Name(id="_"):
                pass
            case ast.Name(id=name) if not self.is_compiled or self.stores[name] == 1:
                self.variables[name] = self.held(name, value)
            case ast.Name(id=name) if name not in self.variables:
                self.variables[name] = self.body.declare(name, scalar(value), fixed=False)
            case ast.Name() | ast.Subscript():
                self.store(self.value(target), value)
            case ast.Tuple(elts=[ast.Starred(value=most), *last]):
                entries = self.entries(value)
                for part, entry in zip([most, *last], [entries[: -len(last)], *entries[-len(last) :]], strict=True):
                    self.assign(part, entry)
            case ast.Tuple(elts=parts):
                if any(isinstance(part, ast.Subscript) for part in parts) or set(_names(parts)) & set(self.variables):
                    value = self.held("entry", tuple(self.entries(value)))  # C assigns one part after the other
                for part, entry in zip(parts, self.entries(value), strict=True):
                    self.assign(part, entry)
            case _:
                raise self.refuse(target)

    def store(self, place: Scalar, value: Any) -> None:
        if widest(place, value) is not place.kind and not self.is_compiled:  # as a `Row` does
            value = syntax.converted(value, place.kind)
        if widest(place, value) is not place.kind:
            raise Untranslatable(f"in {self.function.__qualname__}: {place.text} cannot hold {scalar(value).text}")
        self.body.write(f"{place.text} = {scalar(value).text};")

    def held(self, name: str, value: Any) -> Any:
        """The value in variables of its own, so that later statements cannot change it."""
        if isinstance(value, list):
            return [self.held(f"{name}_{place}", part) for place, part in enumerate(value)]
        if type(value) is tuple:
            return tuple(self.held(name, part) for part in value)
        if isinstance(value, Scalar | View) or (self.is_compiled and is_number(value)):
            return self.body.declare(name, value)
        return value

    def entries(self, value: Any) -> Any:
        """Something to iterate over. Entries that may be overwritten are read now."""
        if not isinstance(value, View):
            return value
        parts = [value[place] for place in range(len(value))]
        return parts if value.const else self.held(re.findall(r"\w+", value.text)[-1], parts)

    def nested(self, statements: list[ast.stmt]) -> tuple[list[str], bool]:
        with self.body.block() as lines, self.scope():
            return lines, self.run(statements)

    def branch(self, node: ast.If) -> bool:
        condition = self.value(node.test)
        if _is_static(condition):
            return self.run(node.body if condition else node.orelse)
        if not self.is_compiled:
            raise self.refuse(node)
        (chosen, ends), (otherwise, also_ends) = self.nested(node.body), self.nested(node.orelse)
        self.body.lines += [f"if ({condition.text}) {{", *chosen]
        outermost = [line.removeprefix(INDENT) for line in otherwise if not line.startswith(2 * INDENT)]
        if outermost and outermost[0].startswith("if ") and all(line[0] == "}" for line in outermost[1:]):
            self.body.lines += [f"}} else {outermost[0]}", *(line.removeprefix(INDENT) for line in otherwise[1:])]
        else:
            self.body.lines += ["} else {", *otherwise, "}"] if otherwise else ["}"]
        return ends and also_ends

    def written_out(self, node: ast.For) -> bool:
        for item in self.entries(self.value(node.iter)):
            self.bind(node.target, item)
            if self.run(node.body):
                return True
        return False

    def bind(self, target: ast.expr, value: Any) -> None:
        """In a plain function nothing that an expression refers to can change, so it needs no variable."""
        if isinstance(target, ast.Name):
            self.variables[target.id] = value
        elif isinstance(target, ast.Tuple):
            for part, entry in zip(target.elts, value, strict=True):
                self.bind(part, entry)
        else:
            raise self.refuse(target)

    def loop(self, node: ast.For) -> bool:
        """Only over a range whose ends the body leaves alone, since C would read them again at each pass."""
        match node:
            case ast.For(target=ast.Name(id=name), iter=ast.Call(func=ast.Name(id="range"), args=ends)) if (
                name not in self.variables and not {name, *_names(ends)} & set(_names(node.body, ast.Store))
            ):
                given = [scalar(self.value(end)) for end in ends]
            case _:
                raise self.refuse(node)
        start, stop, stride = [scalar(0), *given, scalar(1)] if len(given) == 1 else [*given, scalar(1)][:3]
        passes = len(range(*plain((start, stop, stride)))) if _is_static(start) and _is_static(stop) else None
        with self.scope():
            if passes == 0 or (passes == 1 and not _jumps(node.body)):
                self.variables[name] = start
                return bool(passes) and self.run(node.body)
            with self.body.block() as lines:
                counter = self.body.name(name)
                self.variables[name] = Scalar(counter, int)
                self.run(node.body)
        goes_on = binary("<" if stride.known > 0 else ">", Scalar(counter, int), stop)
        advance = {1: "++", -1: "--"}.get(stride.known, f" += {stride.text}")
        if lines:
            self.body.lines += [
                f"for (int {counter} = {start.text}; {goes_on.text}; {counter}{advance}) {{",
                *lines,
                "}",
            ]
        return False

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=constant):
                return constant
            case ast.Name(id=name):
                return self.variable(name)
            case ast.Attribute(value=owner, attr=name):
                return getattr(self.value(owner), name)
            case ast.Tuple(elts=parts):
                return tuple(self.values(parts))
            case ast.List(elts=parts):
                return self.values(parts)
            case ast.Slice(lower=lower, upper=upper, step=None):
                return slice(lower and self.value(lower), upper and self.value(upper))
            case ast.Subscript(value=owner, slice=index):
                array, place = self.array(owner), self.value(index)
                return array[place if isinstance(array, View) else plain(place)]
            case ast.UnaryOp(op=ast.USub() | ast.Not() as op, operand=operand):
                return (syntax.negative if isinstance(op, ast.USub) else syntax.negation)(self.value(operand))
            case ast.BinOp(left=left, op=ast.Pow(), right=ast.Constant(value=2)):
                return call(self.program, np.square, self.value(left))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _SYMBOLS:
                return binary(_SYMBOLS[type(op)], self.value(left), self.value(right))
            case ast.Compare():
                return self.compare(node)
            case ast.BoolOp(op=op, values=[first, *others]):
                result, is_or = self.value(first), isinstance(op, ast.Or)
                for other in others:
                    if _is_static(result):
                        result = result if bool(result) == is_or else self.value(other)
                    else:
                        result = binary("||" if is_or else "&&", result, self.lazy(other))
                return result
            case ast.IfExp(test=test, body=chosen, orelse=otherwise):
                if _is_static(condition := self.value(test)):
                    return self.value(chosen if condition else otherwise)
                return choice(condition, self.lazy(chosen), self.lazy(otherwise))
            case ast.ListComp(generators=[source]) | ast.GeneratorExp(generators=[source]) if not source.ifs:
                outer, results = dict(self.variables), []
                for item in self.entries(self.value(source.iter)):
                    self.bind(source.target, item)
                    results.append(self.value(node.elt))
                self.variables = outer
                return results
            case ast.Call():
                return self.call(node)
        raise self.refuse(node)

    def variable(self, name: str) -> Any:
        if name in self.variables:
            return self.variables[name]
        if self.stores[name]:
            raise Untranslatable(f"in {self.function.__qualname__}: {name} is read outside the block that assigns it")
        value = self.function.__globals__[name] if name in self.function.__globals__ else getattr(builtins, name)
        return self.program.constant(name, value) if is_number(value) else value

    def array(self, node: ast.expr) -> Any:
        """The value. Compiled code reads a constant array from a table, which takes the array's name."""
        value = self.value(node)
        if self.is_compiled and isinstance(value, np.ndarray):
            return self.program.table(re.sub(r"\W+", "_", ast.unparse(node)), value)
        return value

    def values(self, nodes: list[ast.expr]) -> list[Any]:
        found: list[Any] = []
        for node in nodes:
            found.extend(self.entries(self.value(node.value)) if isinstance(node, ast.Starred) else [self.array(node)])
        return found

    def lazy(self, node: ast.expr) -> Any:
        """A value that C may skip, and that must therefore need no statements."""
        written = len(self.body.lines)
        value = self.value(node)
        if len(self.body.lines) > written:
            raise self.refuse(node)
        return value

    def compare(self, node: ast.Compare) -> Any:
        result = True
        for op, (left, right) in zip(node.ops, itertools.pairwise(self.values([node.left, *node.comparators]))):
            if isinstance(op, ast.Is | ast.IsNot):
                holds = (left is right) == isinstance(op, ast.Is)
            elif isinstance(op, ast.In) and _is_static(left):
                holds = plain(left) in right
            else:
                holds = binary(_SYMBOLS[type(op)], left, right)
            result = binary("&&", result, holds)
        return result

    def call(self, node: ast.Call) -> Any:
        match node:
            case ast.Call(func=ast.Attribute(value=ast.Name(id=name), attr="fill"), args=[numbers]):  # of a `Row`
                for place, number in enumerate(self.value(numbers)):
                    self.store(self.variable(name)[place], number)
                return None
            case ast.Call(func=ast.Attribute(value=ast.Name(id=name), attr="append"), args=[number]):
                found = self.variable(name)
                return found.append(self.held(f"{name}_{len(found)}", self.value(number)))
        function, arguments = self.value(node.func), self.values(node.args)
        if function in self.program.stand_ins:
            return self.program.stand_ins[function](self.body, *arguments)
        if function in (list, zip, enumerate):
            options = {str(keyword.arg): self.value(keyword.value) for keyword in node.keywords}
            return function(*map(self.entries, arguments), **options)
        if node.keywords:
            raise self.refuse(node)
        if function is select:
            return choice(*arguments)
        if function in (int, float):
            return syntax.converted(arguments[0], function)
        if function in _EXTREMES and not all(map(_is_static, arguments)):
            return functools.reduce(functools.partial(call, self.program, _EXTREMES[function]), arguments)
        is_ours = inspect.isfunction(getattr(function, "py_func", function))
        if not is_ours and (all(map(_is_static, arguments)) or not (function in SPELLED or function in TRANSLATED)):
            return function(*map(plain, arguments))
        if inspect.isfunction(function) and not _source(function).is_compiled:
            return self.inline(function, arguments)
        result = call(self.program, function, *arguments)
        if not isinstance(result, _Several):
            return result
        name = self.body.name("found")
        self.body.write(f"const {result.struct} {name} = {result.text};")
        return tuple(Scalar(f"{name}.{field}", kind) for field, kind in zip(_FIELDS, result.kinds))

    def inline(self, function: Callable[..., Any], arguments: list[Any]) -> Any:
        if self.is_compiled:
            raise Untranslatable(f"the function {self.function.__qualname__} calls {function.__qualname__}")
        frame = _Frame(self.program, self.body, function, is_inlined=True)
        for name, value in frame.match(arguments):
            frame.variables[name] = self.held(name, value) if isinstance(value, Scalar) else value
        frame.run(_source(function).tree.body)
        return frame.returned[0] if frame.returned else None
