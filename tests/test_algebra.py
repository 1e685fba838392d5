"""The parser, the tape and interval arithmetic, against mpmath at 200 digits."""

import contextlib
import itertools
import operator

import mpmath
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from secure_gym import InputError, Plant, PlantError, synthesize
from secure_gym.algebra import expr as e
from secure_gym.algebra.angles import is_independent, is_periodic
from secure_gym.algebra.enclosure import DRIFT, HI, LO, MID, REST, SLOPES, Enclosure
from secure_gym.algebra.parser import FUNCTIONS, parse, parse_inequality
from secure_gym.algebra.tape import Jacobian, Tape
from secure_gym.families.cells.check import flow
from secure_gym.proofs.balls import Ball, inverse
from secure_gym.proofs.bounds import upper_bounds

mp = mpmath.mp.clone()
mp.dps = 200
NAMES = dict(zip("xy", e.variables(2)))
BINARY = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
NAMED = ("sin", "cos", "tan", "tanh", "exp", "log", "sqrt", "asin", "acos", "atan", "sinh", "cosh", "sign")
UNARY = {name: getattr(mp, name) for name in NAMED} | {"abs": abs}
CALLS = {"min": min, "max": max, "atan2": mp.atan2, "hypot": mp.hypot}
BINARY |= CALLS

leaves = st.sampled_from(["x", "y", "x", "y"]) | st.floats(1e-3, 30).map(repr)
trees = st.recursive(
    leaves,
    lambda sub: (
        st.tuples(st.sampled_from(list(BINARY)), sub, sub)
        | st.tuples(st.sampled_from(list(UNARY)), sub)
        | st.tuples(st.sampled_from(["**", "^"]), sub, st.sampled_from([-2, -1, 2, 3, 5, 0.5, 1.5, 0.3]))
    ),
    max_leaves=8,
)
points = st.tuples(st.floats(-4, 4), st.floats(-4, 4)).map(np.array)


def text(tree):
    if isinstance(tree, str):
        return tree
    if len(tree) == 2:
        return f"{tree[0]}({text(tree[1])})"
    if tree[0] in CALLS:
        return f"{tree[0]}({text(tree[1])}, {text(tree[2])})"
    return f"({text(tree[1])} {tree[0]} {text(tree[2]) if tree[0] in BINARY else tree[2]})"


def exact(tree, point):
    if isinstance(tree, str):
        return mp.mpf(point["xy".index(tree)] if tree in NAMES else float(tree))
    value = exact(tree[1], point)
    if abs(value) > 1e100 or (tree[0] in ("exp", "sinh", "cosh") and abs(value) > 200):
        raise OverflowError
    if tree[0] in BINARY:
        return BINARY[tree[0]](value, exact(tree[2], point))
    result = UNARY[tree[0]](value) if len(tree) == 2 else value ** tree[2]
    if not isinstance(result, mp.mpf) or not mp.isfinite(result):
        raise ZeroDivisionError
    return result


def read(tree):
    try:
        return parse(text(tree), NAMES)
    except InputError as error:
        assert "limit" in str(error)
        assume(False)


@given(trees, points, st.sampled_from([0, 1e-12, 1e-3, 0.3, 3]))
def test_enclosures_hold_the_exact_value(tree, centre, width):
    assume(check_enclosure(tree, centre - width, centre + width))


@pytest.mark.parametrize("name", [*UNARY, *CALLS])
def test_each_function_is_enclosed_across_its_kinks_and_jumps(name):
    random = np.random.default_rng(0)
    first, second = ("-", ("*", "x", "0.9"), "0.1"), ("+", "y", ("*", "x", "0.3"))
    tree = (name, first, second) if name in CALLS else (name, first)
    centres = random.uniform(-1, 1, (40, 2))
    widths = 10 ** random.uniform(-4, 0.3, (40, 2))
    assert sum(check_enclosure(tree, centre - width, centre + width) for centre, width in zip(centres, widths)) > 10


def check_enclosure(tree, lo, hi):
    """False if the enclosure says that the expression may be undefined."""
    root = read(tree)
    form = Enclosure([root], 2).forms(lo, hi)[0]
    if np.isnan(form[LO]):
        return False
    for shares in ([0, 0], [1, 1], [0, 1], [1, 0], [0.5, 0.5], [0.3, 0.9]):
        point = np.clip(lo + (hi - lo) * shares, lo, hi)
        try:
            value = exact(tree, point.tolist())
        except OverflowError:
            assume(False)
        assert form[LO] <= value <= form[HI]
        if np.isfinite(form[DRIFT]):
            assert abs(Tape([root], 2)(point)[0] - value) <= form[DRIFT]
        if np.isfinite(form[REST]):
            axes = Enclosure(e.variables(2), 2).forms(lo, hi)
            signs = [(mp.mpf(point[i]) - axes[i, MID]) / (axes[i, SLOPES + i] or 1) for i in range(2)]
            assert abs(value - form[MID] - mp.fdot(form[SLOPES:].tolist(), signs)) <= form[REST]
    return True


@given(trees, points)
def test_gradients_match_high_precision_differences(tree, point):
    forms = Enclosure([read(tree), *e.gradient(read(tree), e.variables(2))], 2).forms(point - 1e-9, point + 1e-9)
    assume(np.isfinite(forms[:, [LO, HI]]).all() and np.abs(forms[:, [LO, HI]]).max() < 1e50)
    x, y, h = mp.mpf(point[0]), mp.mpf(point[1]), mp.mpf(10) ** -60
    try:
        slopes = [(exact(tree, moved) - exact(tree, (x, y))) / h for moved in ((x + h, y), (x, y + h))]
    except OverflowError:
        assume(False)
    for form, slope in zip(forms[1:], slopes):
        assert form[LO] <= slope + 1e-30 and slope - 1e-30 <= form[HI]


@pytest.mark.parametrize("name", [*UNARY, *CALLS])
def test_each_derivative(name):
    tree = (name, "x", "y") if name in CALLS else (name, "x")
    for point in [(0.3, 0.7), (0.8, -0.2)]:
        slopes = [mp.diff(lambda *at: exact(tree, at), point, order) for order in ((1, 0), (0, 1))]
        np.testing.assert_allclose(Jacobian([read(tree)], 2)(point)[0], np.array(slopes, float), atol=1e-14)


@pytest.mark.parametrize(
    ("source", "smoothness"),
    [("sign(x)", 0), ("atan2(x, y)", 0), ("max(x, y + 1)", 1), ("clip(x, 0, 1)", 1), ("abs(x)", 1), ("atan(x)", 2)],
)
def test_no_derivative_is_bounded_across_a_jump(source, smoothness):
    root = parse(source, NAMES)
    assert e.smoothness([root]) == smoothness
    for order in range(1, 4):
        root = e.gradient(root, e.variables(2))[0]
        assert np.isnan(Enclosure([root], 2)([-0.1, -1.1], [0.1, -0.9])[0][0]) == (smoothness < min(order, 2))
        assert np.isfinite(Enclosure([root], 2)([0.4, -1.1], [0.6, -0.9])).all()


def test_every_function_of_the_language_is_tested():
    assert set(FUNCTIONS) == {*UNARY, *CALLS, "clip"}


def degenerate_trees(seed, count):
    """Small expressions that are full of zeros and ones, which is where simplification acts."""
    random = np.random.default_rng(seed)

    def pick(options):
        return options[random.integers(len(options))]

    def grow(depth):
        if depth == 0 or random.random() < 0.15:
            return pick(["x", "x", "y", "0", "0", "1", "2"])
        first = grow(depth - 1)
        kind = pick(["unary", "binary", "binary", "zero", "power", "twice"])
        if kind == "unary":
            return pick(list(UNARY)), first
        if kind == "zero":
            return pick([("*", "0", first), ("/", "0", first), ("atan2", "0", first), ("atan2", first, "0")])
        if kind == "power":
            return "^", first, pick([0, 1, 2, -1, 0.5])
        return pick(list(BINARY)), first, first if kind == "twice" else grow(depth - 1)

    return [grow(3) for _ in range(count)]


def truth(tree, point):
    """The value, or None where it is undefined."""
    try:
        return exact(tree, point)
    except ZeroDivisionError:
        return None


GRID = list(itertools.product([-1.5, -1.0, 0.0, 0.5, 1.0], repeat=2))


def lost_facts(tree):
    """The points at which the graph has another value than the text, or a value where the text has none."""
    root = parse(text(tree), NAMES)
    lows, highs = Enclosure([root], 2)(GRID, GRID)
    for point, (low,), (high,) in zip(GRID, lows, highs):
        value = truth(tree, point)
        if (root.defined or not np.isnan(low)) if value is None else (value < low - 1e-90 or value > high + 1e-90):
            yield point


def hidden_jumps(tree):
    """The points beside which the text jumps or stops being defined, though a derivative along x is bounded there."""
    roots = [parse(text(tree), NAMES)]
    for _ in range(3):
        roots.append(e.gradient(roots[-1], [NAMES["x"]])[0])
    step = np.array([2.0**-40, 0])
    bounded = np.isfinite(Enclosure(roots[1:], 2)(GRID - step, GRID + step)).all(axis=0).any(axis=1)
    bounded &= np.isfinite(Enclosure(roots[:1], 2)(GRID, GRID)[0][:, 0])
    for point in np.array(GRID)[bounded]:
        values = [truth(tree, (point + side * step).tolist()) for side in (-1, 0, 1)]
        if None in values or max(values) - min(values) > 1e-3 * (1 + abs(values[1])):
            yield point


@pytest.mark.parametrize("seed", range(3))
def test_simplifying_keeps_value_domain_and_jumps(seed):
    for tree in degenerate_trees(seed, 150):
        with contextlib.suppress(OverflowError):
            assert not list(lost_facts(tree)), text(tree)
            assert not list(hidden_jumps(tree)), text(tree)


def erase_zero_products(monkeypatch):
    careful = e._binary
    monkeypatch.setattr(
        e, "_binary", lambda op, a, b: e.ZERO if op == e.MUL and e.ZERO in (a, b) else careful(op, a, b)
    )


def test_careless_simplifying_is_noticed(monkeypatch):
    erase_zero_products(monkeypatch)
    assert list(lost_facts(("*", "0", ("log", "x"))))
    assert list(hidden_jumps(("atan2", "x", "0")))


def test_independence_and_periods_hold_for_value_and_domain():
    shown = 0
    for tree in degenerate_trees(3, 2000):
        root = parse(text(tree), NAMES)
        steps = [1, -2.5] * is_independent(root, 0) + [2 * mp.pi] * is_periodic(root, 0)
        shown += bool(steps and root.uses & 1)
        for step, (x, y) in itertools.product(steps, [(0.3, 0.7), (-0.6, -0.2)]):
            with contextlib.suppress(OverflowError):
                here, there = truth(tree, (x, y)), truth(tree, (mp.mpf(x) + step, y))
                assert here == there or abs(here - there) < 1e-50, text(tree)
    assert shown > 10


@pytest.mark.parametrize(
    "source", ["0*sign(x)", "0*x/3", "0/(1 + x^2)", "0*hypot(x, y)", "0*exp(x)/sqrt(2)", "x^0 - 1"]
)
def test_a_zero_factor_removes_what_is_defined_everywhere(source):
    assert parse(source, NAMES) is e.ZERO


@pytest.mark.parametrize("source", ["0/({})", "0*log(-({}))", "0/({})^2", "0/(x^2 + -({}))", "0/log(1 + {})"])
def test_a_constant_that_only_rounding_keeps_from_zero_may_be_a_pole(source):
    assert 49 * (1 / 49) - 1 < 0
    assert parse(source.format("49*(1/49) - 1"), NAMES) is not e.ZERO
    assert parse(source.format("49*(1/49) - 1.1"), NAMES) is e.ZERO


def test_substituting_zero_keeps_a_pole_unless_asked():
    roots, zero = [parse("y/x", NAMES)], {NAMES["y"]: 0}
    assert np.isnan(Tape(e.substitute(roots, zero), 1)([0.0])[0])
    assert e.substitute(roots, zero, drop_zeros=True) == [e.ZERO]


def scalar_plant(term):
    inputs = {"u": {"low": -1, "high": 1}, "a": {"low": -1, "high": 1, "vulnerable": True}}
    table = {"states": ["x"], "dt": 0.05, "safe": ["abs(x) <= 2"], "parameters": {"k": 0}, "inputs": inputs}
    return Plant(table | {"dynamics": {"x": f"u + a + {term}"}})


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        ("k*log(x + 1)", "undefined inside"),
        ("k/(x - 1)", "division by zero"),
        ("sqrt(x + 1)^k", "square root"),
        ("k*(1/k)", "division by zero"),
        ("k*sqrt(u)", "square root"),
        ("log(u) - log(u)", "logarithm"),
    ],
)
def test_a_zero_hides_no_fault_of_a_plant(term, cause):
    with pytest.raises(PlantError, match=cause):
        scalar_plant(term)


@pytest.mark.parametrize("term", ["atan2(u, k)", "atan2(k, u)"])
def test_a_zero_does_not_make_an_input_affine(term):
    assert not scalar_plant(term).is_affine


@pytest.mark.parametrize("careless", [False, True], ids=["kept", "twin"])
def test_no_set_reaches_past_a_jump_that_cannot_be_held(careless, monkeypatch):
    """Beyond x = 1 the drift is 0.6 + 0.3*pi, which is more than u can cancel."""
    if careless:
        erase_zero_products(monkeypatch)
        monkeypatch.setattr(flow, "is_independent", lambda rate, i: e.gradient(rate, e.variables(1, i)) == [e.ZERO])
    drift = "0.61" if careless else "0.6"  # so that the twin's false proof is never on record for the other plant
    certificate = synthesize(scalar_plant(f"{drift} + 0.6*atan2(x - 1, k)"), 0.2, family="cells", progress=False)
    assert certificate.barrier([0.0]) <= 0
    assert (certificate.barrier([1.5]) <= 0) == careless


def test_saturation_is_enclosed_without_excess():
    assert np.ravel(Enclosure([parse("clip(x, -1, 2)", NAMES)], 2)([-9, 0], [9, 0])).tolist() == [-1, 2]


def test_random_tokens_raise_only_our_own_errors():
    random = np.random.default_rng(0)
    words = [*"xyxy+-*/^(),)) 0123.²⁻é\0", "1e308", "1e-320", "<=", ">=", ".^", "pi", *(f"{f}(" for f in FUNCTIONS)]
    valid = ["clip ( x , - 1 , 2 ) <= hypot ( x , y ) ^ 2", "max ( x , 1 / y ) <= min ( 3 , atan2 ( y , 2 ^ x ) )"]
    read_whole = 0
    for _ in range(5000):
        tokens = valid[random.integers(2)].split()
        for _ in range(random.integers(1, 4)):
            place = random.integers(len(tokens))
            tokens[place : place + random.integers(2)] = [words[random.integers(len(words))]]
        with contextlib.suppress(InputError):
            read_whole += Tape(parse_inequality("".join(tokens), NAMES), 2)([0.5, 2.0]).size > 0
    assert read_whole > 100


@given(st.text("xy+-*/^(). 0123e<=_sin'[]", max_size=25))
def test_any_text_is_read_or_refused(source):
    try:
        assert parse(source, NAMES).uses < 4
    except InputError as error:
        assert str(error)


@pytest.mark.parametrize(
    ("source", "value"),
    [
        ("-x**2", -9),
        ("2^y^3", 256),
        ("x - y - 1", 0),
        ("x/y/2", 0.75),
        ("2**-y", 0.25),
        ("x*-y + 1e1", 4),
        ("x−y×2", -1),
        ("x.^2 .* y./4", 4.5),
        ("-x² + (x + y)² * y⁻¹", 3.5),
        ("max(1, x, y) + min(x, y, 9) + clip(x, 0, y) + hypot(x, 4)", 12),
        ("atan2(-(x - 3), -1)", np.pi),
    ],
)
def test_precedence(source, value):
    assert Tape([parse(source, NAMES)], 2)([3.0, 2.0])[0] == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("__import__('os')", "unknown function"),
        ("x.real", "expected an operator"),
        ("2 x", "write products with"),
        ("z", "unknown name 'z'"),
        ("x +", "the end"),
        ("9**9**9", "limit"),
        ("(x**60)**60", "limit"),
        ("(" * 99 + "x" + ")" * 99, "nested"),
        ("x+" * 300_000 + "x", "longer"),
        ("1e999", "too large"),
        ("arctan(x)", "write atan$"),
        ("atanh(x)", "the functions are sin, "),
        ("np.sin(x)", "leave out the prefix"),
        ("atan(y, x)", "takes 1 argument, got 2"),
        ("max(x)", "2 or more"),
        ("clip(x, 1, -1)", "above its high"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_text_is_refused_with_its_cause(source, cause):
    with pytest.raises(InputError, match=cause):
        parse(source, NAMES)


def test_chained_inequalities():
    assert Tape(parse_inequality("-1 <= x <= 2*y", NAMES), 2)([3.0, 2.0]).tolist() == [-4, -1]
    assert Tape(parse_inequality("y >= abs(x)", NAMES), 2)([3.0, 2.0]).tolist() == [1, -5]


@pytest.mark.parametrize(
    ("source", "values"),
    [
        ("hypot(x, y) >= 2", [-9]),
        ("hypot(x, y) <= 2", [9]),
        ("max(abs(x), y) <= 1", [-4, 1, 2]),
        ("min(x, y) >= 1", [-2, -1]),
    ],
)
def test_limits_lose_their_outer_kinks(source, values):
    limits = parse_inequality(source, NAMES)
    assert sorted(Tape(limits, 2)([3.0, 2.0])) == values
    assert e.smoothness(limits) == e.Smoothness.SMOOTH


def test_the_centred_form_converges_quadratically():
    enclosure = Enclosure([parse("x*(2 - x) + sin(y) - y", NAMES)], 2)
    widths = [np.ptp(enclosure([1 - h, -h], [1 + h, h])) for h in (1e-2, 1e-3)]
    assert widths[1] < widths[0] / 90


def test_upper_bounds_are_above_and_near_a_known_maximum():
    disc, ones = [parse("x**2 + y**2 - 1", NAMES)], np.ones(2)
    (top,) = upper_bounds([parse("x*y", NAMES)], -ones, ones, within=disc, gain=1e-3)
    assert 0.5 <= top < 0.53


@pytest.mark.parametrize("seed", range(5))
def test_matrix_balls_hold_the_exact_results(seed):
    random = np.random.default_rng(seed)
    M = np.tril(random.normal(size=(5, 5))) * np.geomspace(1e-3, 1e3, 5)[:, None]
    exactly = mp.matrix(M.tolist())
    for ball, truth in ((Ball.of(M) @ M.T, exactly * exactly.T), (inverse(M), exactly**-1)):
        assert all(abs(truth[i, j] - ball.mid[i, j]) <= ball.radius[i, j] for i in range(5) for j in range(5))
    largest = max(mp.svd_r(exactly, compute_uv=False))
    assert largest <= Ball.of(M).norm() <= largest * (1 + 1e-9)
