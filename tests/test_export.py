"""The exported C, built with warnings as errors and run against the Python shield."""

import copy
import ctypes
import functools
import os
import pickle
import platform
import re
import shutil

import gymnasium as gym
import numpy as np
import pytest
from examples_export import FEATURES, featuring

import secure_gym
from secure_gym import InputError, export_c
from secure_gym._compile.jit import shared
from secure_gym.algebra import expr as e
from secure_gym.algebra.tape import Tape
from secure_gym.bench import run_benchmark
from secure_gym.export import CompiledShield
from secure_gym.export.formulas import formula
from secure_gym.export.program import Program
from secure_gym.export.syntax import Scalar, Untranslatable, View, identifiers, literal
from secure_gym.export.translator import call
from secure_gym.monitor import ALARM, MODIFIED, OUTSIDE, PASSED, REPLACED
from secure_gym.shields import CertifiedShield, certificate_for
from secure_gym.shields.base import STATUS_ARRAY
from tools import builds
from tools.builds import BuildError, compiled, footprint, shared_library
from tools.replay import hostile_episodes

SHIPPED = builds.shipped()
UNOPTIMISED = ["-O0", "-fno-sanitize=undefined"]  # builds several times sooner; `make targets` optimises every export
TWINS = {"lti": ("<= -TOLERANCE", "<= INFINITY + TOLERANCE"), "cartpole": ("return kept;", "return kept | 1;")}


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """The certificate of a name, and the folder with its export and shield.so."""
    os.environ["ZIG_GLOBAL_CACHE_DIR"] = os.environ["ZIG_LOCAL_CACHE_DIR"] = str(tmp_path_factory.mktemp("zig"))

    @functools.cache
    def build(name):
        certificate = SHIPPED.get(name) or featuring(name)
        folder = tmp_path_factory.mktemp("export")
        export_c(certificate, folder)
        shared_library(folder / "shield.c", flags=[] if name in TWINS or name == "spacecraft" else UNOPTIMISED)
        return certificate, folder

    return build


def loaded(certificate, folder):
    return CompiledShield(certificate, folder / "shield.so")


def edited(folder, target, name, old, new):
    shutil.copytree(folder, target, dirs_exist_ok=True)
    text = (folder / name).read_text()
    assert old in text
    (target / name).write_text(text.replace(old, new))
    return target


def self_test(folder):
    library = ctypes.CDLL(shared_library(folder / "shield_self_test.c", folder / "shield.c", flags=UNOPTIMISED))
    return library.shield_self_test(ctypes.create_string_buffer(library.shield_memory_size()))


@pytest.mark.parametrize("name", [*SHIPPED, *FEATURES])
def test_the_c_agrees_with_python_on_hostile_episodes(exported, name):
    certificate, folder = exported(name)
    plant = certificate.plant
    starts, readings, commands, inputs, statuses = hostile_episodes(certificate)
    shield = loaded(certificate, folder)
    shield.reset(estimate=starts if plant.outputs else None)
    found, said = map(np.array, zip(*map(shield.filter, readings, commands)))
    assert (said == STATUS_ARRAY[statuses]).all()
    assert found.tobytes() == inputs.tobytes()
    assert {PASSED, MODIFIED, REPLACED, OUTSIDE, *[ALARM] * bool(plant.outputs)} <= set(statuses.ravel())
    if not plant.outputs:  # the guarantee also returns
        assert ((statuses[:-1] == OUTSIDE) & (statuses[1:] < OUTSIDE)).any()


def unsafe_steps(certificate, shield):
    options = {"plant": certificate.plant, "attack": "greedy", "start": "edge"}
    env = gym.make_vec("SecurePlant-v0", 32, shield=shield, **options)
    env.reset(seed=0)
    pushes = np.random.default_rng(0).choice([-1.0, 1.0], env.action_space.shape)
    return sum(env.step(pushes)[2].sum() for _ in range(150))


@pytest.mark.parametrize("name", [*TWINS, "outputs, polytope"])
def test_the_c_keeps_an_environment_safe(exported, name):
    certificate, folder = exported(name)
    assert unsafe_steps(certificate, loaded(certificate, folder)) == 0


@pytest.mark.parametrize("name", TWINS)
def test_without_its_acceptance_test_it_does_not_and_the_self_test_tells(exported, name, tmp_path):
    certificate, folder = exported(name)
    shared_library(edited(folder, tmp_path, "shield.c", *TWINS[name]) / "shield.c")
    assert unsafe_steps(certificate, loaded(certificate, tmp_path)) > 0
    assert self_test(tmp_path) == 4


def test_a_solver_that_lies_is_not_believed(exported, tmp_path):
    certificate, folder = exported("lti")
    edited(folder, tmp_path, "shield.c", "u[0] = clip(target, lo, hi);", "u[0] = target;")
    shared_library(tmp_path / "shield.c")
    shield = loaded(certificate, tmp_path)
    assert shield.filter([0, 0, 0.8], [-20, 20]).status == "fallback"
    assert unsafe_steps(certificate, shield) == 0


def test_the_benchmark_takes_it(exported):
    certificate, folder = exported("lti")
    shields = {"c": loaded(certificate, folder), "python": "certified"}
    ours, theirs = run_benchmark(shields=shields, attackers=["greedy"], episodes=4, workers=1)["rows"]
    assert (ours["violations"], ours["least_margin"]) == (0, theirs["least_margin"])


def test_two_exports_and_their_examples_run_in_one_program(tmp_path, exported, capfd):
    names = {"read": "quadrotor", "Test": "late outputs, ellipsoid"}
    sources = []
    for prefix, name in names.items():
        header, *files = export_c(exported(name)[0], tmp_path, prefix)
        assert header.name == f"{prefix}.h"
        files[-1].write_text(files[-1].read_text().replace("int main(void)", f"int {prefix}(void);int {prefix}(void)"))
        sources += files
    (tmp_path / "both.c").write_text('#include "read.h"\n#include "Test.h"\nread_memory one;\nTest_memory other;\n')
    program = ctypes.CDLL(shared_library(tmp_path / "both.c", *sources, flags=UNOPTIMISED))
    assert [getattr(program, prefix)() for prefix in names] == [0, 0]
    ctypes.CDLL(None).fflush(None)
    assert capfd.readouterr().out.count("500 of 500 steps carried the guarantee") == 2


def test_the_self_test_finds_a_poor_maths_library(exported, tmp_path):
    _, folder = exported("quadrotor")
    assert self_test(edited(folder, tmp_path, "shield_self_test.c", "sin(x);", "sin(x) * (1 + 2e-15);")) == 3


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        (["-ffast-math"], "fast-math"),
        (["-ffinite-math-only"], "fast-math"),
        (["-funsafe-math-optimizations"], "fast-math"),
        ([*builds.CORTEX_M7, "-funsafe-math-optimizations"], "fast-math"),
        (["-target", "x86-linux-musl", "-mcpu=i686"], "evaluated as doubles"),
        (["-U__DBL_MANT_DIG__", "-D__DBL_MANT_DIG__=24"], "binary64"),
    ],
)
def test_the_build_fails_on_other_arithmetic(exported, flags, reason):
    with pytest.raises(BuildError, match=reason):
        compiled(exported("lti")[1] / "shield.c", flags)


def test_a_header_of_another_export_is_refused(exported, tmp_path):
    shutil.copy(exported("lti")[1] / "shield.c", tmp_path)
    shutil.copy(exported("lti-largest")[1] / "shield.h", tmp_path)
    with pytest.raises(BuildError, match="different exports"):
        compiled(tmp_path / "shield.c")


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the numbers of the rounding modes are those of x86")
def test_another_rounding_mode_voids_the_guarantee(exported):
    shield, libm = loaded(*exported("lti")), ctypes.CDLL(None)
    statuses = []
    for mode in (0x400, 0x800, 0xC00, 0):
        libm.fesetround(mode)
        statuses.append(shield.filter([0, 0, 0], [0, 0]).status)
    assert statuses == ["failed", "failed", "failed", "passed"]


@pytest.mark.parametrize("name", ["spacecraft-v1", "admire-v1", "an observer in tables", "late angle, polytope"])
def test_the_c_suits_a_microcontroller(exported, name):
    certificate, folder = exported(name)
    source = (folder / "shield.c").read_text(encoding="ascii")
    assert certificate.digest in source.partition("*/")[0]
    assert set(re.findall(r"#include <(.*)>", source)) == {"float.h", "math.h", "string.h"}
    assert not {"while", "goto", "malloc"} & set(identifiers(source))
    assert all("(" in line or " const " in line for line in re.findall(r"^ *static .*", source, re.MULTILINE))


@pytest.mark.parametrize("name", ["lti", "cartpole"])
def test_it_fits_a_small_cortex_m7(exported, name):
    flash, ram = footprint(exported(name)[1])
    assert 1000 < flash < 64_000
    assert 100 < ram < 8_000


def test_text_from_a_plant_file_stays_a_comment(tmp_path, exported):
    attack = "*/ int injected = 1; /* ??/\n#error\\\n*\\\n/ ***// ξ²\u202e\U0001f600 $prefix @ %s\r*??/\n/ */ \\"
    plant = secure_gym.Plant.linear([[-1, 0], [0, -1]], [[1, 1], [0, 0]], [1], states=["double", "θ"])
    plant = plant.replace(name=attack, description=attack + "*" * 300 + "/", units={"double": attack})
    certificate = secure_gym.verify(plant, "double^2 + θ^2 - 0.9", 0.1, prover="matrix").certificate
    _, *sources = export_c(certificate, tmp_path)
    for source in sources:
        compiled(source, [*UNOPTIMISED, "-trigraphs"])
    for path in tmp_path.glob("*.[ch]"):
        text = path.read_text(encoding="ascii")
        assert "injected" not in identifiers(text)
    assert "injected" in (tmp_path / "shield.h").read_text()


@pytest.mark.parametrize("prefix", ["", "1a", "_a", "a_", "a b", "../a", "a\n", "é", "a*/", "a" * 41, "Math", None])
def test_a_bad_prefix_is_refused(certificate, prefix, tmp_path):
    with pytest.raises(InputError, match="prefix"):
        export_c(certificate, tmp_path, prefix)
    assert not list(tmp_path.iterdir())


def test_other_families_are_refused_with_the_call_that_serves(tmp_path):
    with pytest.raises(InputError, match=r'"cells".*synthesize\(plant, \[0.75\], family="polytope"\)'):
        export_c(certificate_for(secure_gym.load_plant("unicycle")), tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_set_that_needs_rational_arithmetic_is_refused(certificate, tmp_path, monkeypatch):
    monkeypatch.setattr("secure_gym.families.barriers.check.shape._drift", lambda *_: 1.0)
    with pytest.raises(InputError, match="rational arithmetic"):
        export_c(certificate, tmp_path)


def test_the_command(cli, certificate, tmp_path):
    status, results, _ = cli("export", certificate.save(tmp_path / "c.json"), "--out", "out", "--prefix", "pump")
    assert (status, results["digest"]) == (0, certificate.digest)
    assert results["files"][:2] == ["out/pump.h", "out/pump.c"]
    assert cli("export", "lti", "--out", "again", "--prefix", "pump")[0] == 0
    assert [path.read_bytes() for path in sorted(tmp_path.glob("again/*"))] == [
        path.read_bytes() for path in sorted(tmp_path.glob("out/*"))
    ]
    for words in (["missing.json"], ["lti", "--out", "c.json"], ["lti", "--prefix", "1"]):
        assert cli("export", *words)[0] == 2


def test_a_library_must_be_of_the_certificate(exported):
    certificate, folder = exported("lti")
    with pytest.raises(InputError, match="was made from the certificate"):
        loaded(SHIPPED["lti-largest"], folder)
    with pytest.raises(InputError, match="no export with the prefix 'pump'"):
        CompiledShield(certificate, folder / "shield.so", "pump")
    with pytest.raises(InputError, match="cannot load"):
        CompiledShield(certificate, folder / "shield.h")


def test_copies_carry_on_their_episodes_and_estimates(exported):
    certificate, folder = exported("late outputs, ellipsoid")
    starts, readings, commands, inputs, _ = hostile_episodes(certificate, 3, 6)
    shield, reference = loaded(certificate, folder), CertifiedShield(certificate)
    with pytest.raises(InputError, match="begins with reset"):
        shield.filter(readings[0], commands[0])
    for one in (shield, reference):
        one.reset(estimate=starts)
        list(map(one.filter, readings[:3], commands[:3]))
    np.testing.assert_array_equal(shield.estimate, reference.estimate)
    with pytest.raises(InputError, match="follows 3 rows"):
        shield.filter(readings[3, 0], commands[3, 0])
    for one in (copy.copy(shield), pickle.loads(pickle.dumps(shield)), shield):
        assert [one.filter(*pair).input.tolist() for pair in zip(readings[3:], commands[3:])] == inputs[3:].tolist()


def test_with_outputs_no_guarantee_comes_without_a_first_estimate(exported):
    library = ctypes.CDLL(exported("outputs, polytope")[1] / "shield.so")
    memory, pair = ctypes.create_string_buffer(library.shield_memory_size()), ctypes.c_double * 2

    def step():
        applied = pair()
        return library.shield_step(memory, pair(1, 0), pair(1, 0), applied), applied[0]

    assert step() == (OUTSIDE, 0)
    for estimate, expected in [(pair(0, 0), (PASSED, 1)), (None, (OUTSIDE, 0)), (pair(np.inf, 0), (OUTSIDE, 0))]:
        library.shield_reset(memory, estimate)
        assert step() == expected
    assert [library.shield_guaranteed(status) for status in range(-1, 9)] == [0, 1, 1, 1, 1, 0, 0, 0, 0, 0]


def test_every_operation_rounds_as_on_a_tape(exported, tmp_path):
    x = e.variables(6)
    arity = {op: 3 if op == e.WHERE else 2 if op in e.BINARY else 1 for op in e.OPERATIONS}
    roots = [e.apply(op, *x[:count]) for op, count in arity.items()]
    roots += [x[0] - (x[1] - x[2]), x[0] * (x[1] * x[2]), -(x[0] + 0.1) * -0.3, e.lift(1) / 3]
    roots.append(x[1] - e.dot(np.arange(1, 7) / 7, x) + 0.1 - 0.7 * e.apply(e.SIN, x[0]))
    roots.append(e.dot(np.arange(1, 7) / -9, x) - x[0] + 0.1 - 0.7 * e.apply(e.SIN, x[0]))
    program = Program()
    entry = f"void f(double *, double *);void f(double *x, double *y) {{ {formula(program, 'g', '', roots)}(x, y); }}"
    (tmp_path / "f.c").write_text(f"#include <math.h>\n{program.needed_by(entry)}\n{entry}\n")
    assert "weighted_sum(" in (tmp_path / "f.c").read_text()
    function = ctypes.CDLL(shared_library(tmp_path / "f.c", flags=["-ffp-contract=off"])).f
    random = np.random.default_rng(0)
    points = np.r_[random.normal(size=(200, 6)), random.choice([0.0, -0.0, 1, -1, np.nan, np.inf], (200, 6))]
    found = np.empty((len(points), len(roots)))
    for point, values in zip(points, found):
        function(point.ctypes, values.ctypes)
    np.testing.assert_array_equal(found, Tape(roots, 6)(points))


def test_literals_keep_their_bits():
    numbers = np.random.default_rng(0).integers(0, 2**64, 2000, np.uint64).view(float)
    for number in [*numbers[np.isfinite(numbers)].tolist(), 0.0, -0.0, 0.1, 0.5, 1e22, 1e23, 5e-324, 2.0**70]:
        text = literal(number)
        assert (float.fromhex(text) if "x" in text else float(text)).hex() == number.hex()


@shared
def swaps(values, k):
    values[0], values[1] = values[1], values[0]


def test_a_swap_reads_both_before_it_writes():
    program = Program()
    lines = program.needed_by(call(program, swaps, View.of("values", 2), 0).text).splitlines()
    assert [line.strip() for line in lines[2:-1]] == [
        "const double entry = values[1];",
        "const double entry_2 = values[0];",
        "values[0] = entry;",
        "values[1] = entry_2;",
    ]


@shared
def widens(values, k):
    k += values[0]


@shared
def moves_its_end(values, k):
    for j in range(k):
        k -= j


@shared
def reads_its_counter(values, k):
    for j in range(k):
        values[j] = 0.0
    return j


@shared
def counts_from_the_end(values, k):
    return values[-1]


@shared
def takes_a_remainder(values, k):
    return k % 3


@shared
def has_no_cap(values, k):
    while k:
        k -= 1


@pytest.mark.parametrize(
    "function", [widens, moves_its_end, reads_its_counter, counts_from_the_end, takes_a_remainder, has_no_cap]
)
def test_python_that_c_would_read_otherwise_is_not_translated(function):
    with pytest.raises(Untranslatable):
        call(Program(), function, View.of("values", 2), Scalar("k", int))
