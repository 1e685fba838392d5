"""The exported C under gcc's sanitizers and on an emulated ARM: make targets

It is not part of CI, since it needs gcc and qemu-arm (Debian: apt install gcc qemu-user).
"""

import numpy as np
import pytest
from examples_export import FEATURES, featuring

from secure_gym import export_c
from tools import builds
from tools.builds import CORTEX_M7, STRICT, BuildError, compiled, run, zig
from tools.replay import driver, hostile_episodes, replay

SHIPPED = builds.shipped()
SANITIZED = ("-O1", "-g", "-fsanitize=address,undefined,float-cast-overflow,bounds-strict", "-fno-sanitize-recover=all")
# gcc's own dialect fuses products wherever it can, unless the source forbids it.
FUSING = ("-O3", "-march=native", "-std=gnu11")
LINUX_ON_ARM = ("-target", "thumb-linux-musleabihf", "-mcpu=cortex_a7")


@pytest.fixture(scope="module", params=[*SHIPPED, *FEATURES])
def export(request, tmp_path_factory):
    certificate = SHIPPED.get(request.param) or featuring(request.param)
    folder = tmp_path_factory.mktemp("export")
    _, source, self_test, _ = export_c(certificate, folder)
    return certificate.plant, (source, self_test, driver(folder)), hostile_episodes(certificate)


@pytest.mark.parametrize("flags", [SANITIZED, FUSING], ids=["sanitized", "fusing"])
def test_gcc_gives_the_same_bits(export, flags):
    _, sources, episodes = export
    program = sources[0].with_name("native")
    run("gcc", *STRICT, *flags, *sources, "-lm", "-o", program)
    inputs, statuses, _ = replay(episodes, program)
    assert (statuses == episodes.statuses).all()
    assert inputs.tobytes() == episodes.inputs.tobytes()


def test_code_for_a_cortex_m7_agrees_on_an_emulated_arm(export):
    """The shield's instructions are a Cortex-M7's. The C library is musl, whose sine may differ in the last bit."""
    plant, (source, *others), episodes = export
    program = source.with_name("arm")
    zig("cc", *LINUX_ON_ARM, "-O2", compiled(source, CORTEX_M7), *others, "-o", program)
    inputs, statuses, _ = replay(episodes, program, "qemu-arm", "-cpu", "max")
    assert (statuses == episodes.statuses).all()
    assert (np.abs(inputs - episodes.inputs) <= 1e-9 * plant.reach).all()


@pytest.mark.parametrize(
    "flag",
    ["-Ofast", "-funsafe-math-optimizations", "-ffinite-math-only", "-mfpmath=387", "-fsingle-precision-constant"],
)
def test_gcc_refuses_other_arithmetic(flag, tmp_path):
    source = export_c(SHIPPED["lti"], tmp_path)[1]
    with pytest.raises(BuildError, match=r"the proof|must_be_doubles"):
        run("gcc", flag, "-fsyntax-only", source)
