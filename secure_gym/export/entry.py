"""From a certificate to the files of its export."""

from pathlib import Path

from ..certificate import Certificate
from ..errors import InputError
from ..families.ports import BEST_PORTED, PORTS
from ..files import PathLike, write_atomic
from ..shields import CertifiedShield
from .companions import example, self_test
from .source import header_and_source
from .templating import DEFAULT_PREFIX, check_prefix


def export_c(certificate: Certificate | PathLike, folder: PathLike, prefix: str = DEFAULT_PREFIX) -> list[Path]:
    """Write the certified shield as C99, with a self-test and an example loop. This needs no compiler.

    Args:
        certificate: A certificate of barrier functions or of a polytope, or its file. One for continuous time is
            proved again for held inputs.
        folder: Where to write. It is made if it is missing, and each file is replaced in one step.
        prefix: Takes the place of "shield" in the names of files and symbols.

    Returns:
        The paths of `shield.h`, `shield.c`, `shield_self_test.c` and `shield_example.c`.

    Raises:
        InputError: The shield cannot be exported, the prefix is no name in C, or a file cannot be written.
        CertificateError: The certificate cannot be read, or does not hold for held inputs.
    """
    check_prefix(prefix)
    shield = CertifiedShield(certificate)
    try:
        if type(shield.online) not in PORTS:
            raise InputError(f'it is of the family "{shield.certificate.family}", whose shield has no C')
        header, source = header_and_source(shield, prefix)
    except InputError as error:
        bound = shield.attack_bound.tolist()
        raise InputError(
            f"the certificate cannot be exported: {error}. Polytopes can, and so can barrier functions such as "
            f'ellipsoids: try secure_gym.synthesize(plant, {bound}, family="{BEST_PORTED}"), or '
            f"secure-gym certify with --family {BEST_PORTED}"
        ) from None
    texts = {
        f"{prefix}.h": header,
        f"{prefix}.c": source,
        f"{prefix}_self_test.c": self_test(shield, prefix, source),
        f"{prefix}_example.c": example(shield.certificate, prefix),
    }
    try:
        return [write_atomic(Path(folder) / name, text.encode("ascii")) for name, text in texts.items()]
    except (OSError, ValueError) as error:
        raise InputError(f"cannot write to the folder {folder}: {getattr(error, 'strerror', error)}") from None
