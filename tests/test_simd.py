"""Generated code against the interpreter, exact arithmetic and NumPy, and the arrays that it takes or refuses."""

import pickle
import re
from fractions import Fraction

import llvmlite.binding as llvm
import numpy as np
import pytest

from secure_gym import load_plant
from secure_gym._compile.simd import Routine, only_if, repeat, select
from secure_gym._compile.simd.routine import _write
from secure_gym._compile.simd.rows import Layout
from secure_gym.algebra import expr as e
from secure_gym.algebra.tape import Tape
from secure_gym.algebra.unrolled import evaluate
from secure_gym.families.barriers import accept as row_filter
from secure_gym.families.barriers import choose
from secure_gym.model.observations import wrapped
from secure_gym.monitor import UNSETTLED
from secure_gym.shields import CertifiedShield, certificate_for
from secure_gym.simulation.randomness import uniform

SPECIAL = [0.0, -0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 5e-324, 1e308, np.pi]
FEW, MANY = 7, 203  # rows, for which the code is compiled quickly and tuned


def written_out(tape, points, results):
    results.fill(evaluate(tape, list(points)))


def double(source, target):
    target.fill([2 * entry for entry in source])
    return source[0]


def test_every_operation_rounds_as_in_the_interpreter_whose_drift_is_proved():
    x, y, z = e.variables(3)
    binary = [x + y, x - y, x * y, e.maximum(x, y), e.apply(e.ATAN2, x, y), 0.3 * x + y, x * z + y, z + 0.7, e.lift(2)]
    unary = [e.apply(op, x) for op in e.OPERATIONS if op not in (*e.BINARY, e.WHERE)]
    tape = Tape([*binary, *unary, e.where(x, y, z)], 3)
    random = np.random.default_rng(0)
    points = np.r_[random.normal(size=(MANY, 3)), random.choice(SPECIAL, (4 * MANY, 3))]
    for size in (FEW, len(points)):
        routine = Routine(written_out, tape)
        results = np.empty((len(points), tape.outputs))
        for start in range(0, len(points), size):
            routine(points[start : start + size], results[start : start + size])
        np.testing.assert_array_equal(results, tape(points))


@pytest.mark.parametrize("count", [FEW, MANY])
def test_a_product_is_rounded_before_it_is_added(count):
    def multiply_add(row, result):
        result[()] = row[0] * row[1] + row[2]

    rows = np.random.default_rng(0).normal(size=(count, 3))
    rows[:, 2] = -rows[:, 0] * rows[:, 1]
    results = np.empty(count)
    Routine(multiply_add)(rows, results)
    assert not results.any()
    assert all(Fraction(a) * Fraction(b) + Fraction(c) for a, b, c in rows)  # what a fused instruction would give


@pytest.mark.parametrize(
    ("system", "processor"),
    [
        ("arm64-apple-darwin", "apple-m1"),
        ("aarch64-unknown-linux-gnu", "neoverse-n1"),
        ("x86_64-pc-windows-msvc", "znver3"),
    ],
)
@pytest.mark.parametrize("tuned", [False, True])
def test_no_product_is_fused_on_other_systems(system, processor, tuned):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        machine = llvm.Target.from_triple(system).create_target_machine(processor, opt=int(tuned), jit=True)
    except RuntimeError:
        pytest.skip("this build of LLVM lacks the target")

    def fuses(text):
        return bool(re.search(r"fn?m(la|ls|add|sub)", machine.emit_assembly(llvm.parse_assembly(text))))

    x, y, z = e.variables(3)
    tape = Tape([x * y + z, z - x * x, 0.3 * x + y, e.where(x, e.apply(e.SIN, y), z)], 3)
    layouts = [Layout.of(np.zeros((1, width)), False) for width in (3, tape.outputs)]
    text = _write(lambda *rows: written_out(tape, *rows), layouts, tuned)
    assert not fuses(text)
    assert not tuned or fuses(re.sub(r"\b(fmul|fadd) ", r"\1 contract ", text))


@pytest.mark.parametrize("count", [0, 1, 2, 3, 4, 5, 16, 17, 18])
def test_only_the_given_rows_are_written(count):
    source = np.arange(1.0, 1 + 2 * count).reshape(count, 2)
    target = np.zeros((count + 8, 3))
    assert Routine(double)(source, target[4 : 4 + count]) == max(2 * count - 1, 0)
    np.testing.assert_array_equal(target, np.pad(2 * source, ((4, 4), (0, 1))))


def test_one_routine_follows_the_arrays_as_they_change():
    routine = Routine(double)
    numbers = np.arange(240.0).reshape(40, 6)
    views = [numbers[:3], numbers, numbers[::-2, 1::2], np.asfortranarray(numbers), numbers.astype(np.float32)]
    views += [numbers.view(np.ma.MaskedArray), np.broadcast_to(numbers[0], (5, 6)), pickle.loads(pickle.dumps(numbers))]
    for source in [*views, numbers.astype(np.int64), numbers.astype(np.longlong), *views]:
        target = np.empty(source.shape)
        routine(source, target)
        np.testing.assert_array_equal(target, 2 * source)
    assert pickle.loads(pickle.dumps(routine))(numbers, np.empty((40, 6))) == 234


@pytest.mark.parametrize(
    ("target", "error"),
    [
        (np.zeros((2, 2)), ValueError),
        (np.zeros((3, 1)), IndexError),
        (np.zeros(3), ValueError),
        (np.broadcast_to(0.0, (3, 2)), ValueError),
        (np.zeros((3, 2), complex), TypeError),
        (np.zeros((3, 2), np.dtype(float).newbyteorder()), TypeError),
        ([[0.0] * 2] * 3, TypeError),
    ],
)
def test_an_array_that_does_not_fit_is_refused_also_by_compiled_code(target, error):
    routine = Routine(double)
    routine(np.ones((3, 2)), np.zeros((3, 2)))
    with pytest.raises(error):
        routine(np.ones((3, 2)), target)
    assert not np.any(target)


def test_a_computed_index_stays_within_its_row():
    def mark(index, row):
        row[index[()]] = 1.0

    rows = np.zeros((4, 3))
    Routine(mark)(np.array([-5, 1, 2, 10**15]), rows)
    np.testing.assert_array_equal(rows, np.eye(3)[[0, 1, 2, 2]])


def test_loops_and_shortcuts():
    def halve_thrice_if_large(row):
        def halved():
            return repeat(row.listing, 3, lambda values: [values[0] / 2], [row[()]])

        (row[()],) = only_if(row[()] > 10, halved, [select(row[()] < 0, 0.0, row[()])])

    rows = np.array([1.0, -2, 3, 4, 80, 5, 16])
    Routine(halve_thrice_if_large)(rows)
    assert rows.tolist() == [1, 0, 3, 4, 10, 5, 2]


def test_a_branch_on_a_rows_number_is_an_error():
    with pytest.raises(TypeError, match="select"):
        Routine(lambda row: 1.0 if row[()] > 0 else 0.0)(np.ones(1))


def test_random_numbers_are_those_of_splitmix64():
    def draw(key, result):
        result.fill([uniform(key[()], 0, slot) for slot in range(2)])

    results = np.empty((1, 2))
    Routine(draw)(np.array([1234567], np.uint64), results)
    published = [6457827717110365317, 3203168211198807973]  # the generator's first outputs for this seed
    assert results[0].tolist() == [((word >> 12) + 0.5) / 2**52 for word in published]


def test_angles_wrap():
    def wrap(row):
        row[()] = wrapped(row[()])

    angles = np.r_[np.random.default_rng(0).normal(scale=20, size=MANY), np.pi, -np.pi, np.nextafter(-np.pi, -4)]
    results = angles.copy()
    Routine(wrap)(results)
    assert ((-np.pi <= results) & (results < np.pi)).all()
    np.testing.assert_allclose(np.exp(1j * results), np.exp(1j * angles), atol=1e-13)


def near_the_edge(certificate):
    """States on both sides of the edge, and commands of which some are too large or not finite."""
    plant = certificate.plant
    random = np.random.default_rng(0)
    offsets = certificate.region.edge(random.normal(size=(MANY, plant.n))) - certificate.region.centre
    commands = plant.trim + plant.reach * random.uniform(-1.1, 1.1, (MANY, plant.m))
    commands[::20, 0] = np.nan
    return certificate.region.centre + offsets * random.uniform(0.9, 1.01, (MANY, 1)), commands


@pytest.mark.parametrize("name", ["lti", "quadrotor", "spacecraft", "platoon"])
def test_the_filters_two_stages_give_the_same_bits(name, monkeypatch):
    certificate = certificate_for(load_plant(name))
    states, commands = near_the_edge(certificate)
    shield = CertifiedShield(certificate)
    monkeypatch.setattr(row_filter, "_LONGEST_WRITTEN_OUT", 0)
    expected = CertifiedShield(certificate).filter(states, commands)
    assert {"replaced", "outside"} < set(expected.status)
    for inputs, statuses in (shield.filter(states, commands), zip(*map(shield.filter, states, commands))):
        np.testing.assert_array_equal(inputs, expected.input)
        assert list(statuses) == list(expected.status)


@pytest.mark.parametrize("rechecked", [True, False])
def test_the_first_stage_does_not_trust_its_solver(certificate, monkeypatch, rechecked):
    def wrong(rows, level, lo, hi, target, answer, work):
        answer[0] = target[0]
        return True

    states, commands = near_the_edge(certificate)
    shield = CertifiedShield(certificate)
    with monkeypatch.context() as patch:
        patch.setattr(choose, "project", wrong)
        if not rechecked:
            verdicts = [lambda *_: True, row_filter._passes]
            patch.setattr(row_filter, "_passes", lambda *arguments: verdicts.pop()(*arguments))
        outcomes = [shield._gate._one_at_once(state, command, command) for state, command in zip(states, commands)]
    settled = np.array(outcomes) != UNSETTLED
    v = commands[:, :1] / 20
    heights = np.einsum("pkc,pc->pk", shield.rows(states), np.c_[np.ones(MANY), v, v**2])
    assert settled.any()
    assert (heights[settled] <= 0).all() == rechecked


def test_a_tested_input_is_never_rounded_afterwards(certificate):
    states, commands = near_the_edge(certificate)
    with pytest.raises(TypeError, match="float64"):
        CertifiedShield(certificate).apply(states, commands, commands, np.float32(commands), np.empty(MANY, np.uint8))
