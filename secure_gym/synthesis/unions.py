"""Joining certificates."""

from collections.abc import Iterable

from ..certificate import Certificate, certify
from ..errors import InputError
from ..families.unions.check.evidence import joined
from ..files import PathLike
from ..proofs.submission import Submission
from .store import held_certificate


def union(certificates: Iterable[Certificate | PathLike]) -> Certificate:
    """Join the sets of several certificates of one plant.

    The shield of the result lets the state pass from one member to another where they overlap.

    Args:
        certificates: Certificates or their files, of any families. A union among them gives its members. One for
            continuous time is proved again for held inputs.

    Returns:
        A certificate for the union, at the least of the bounds on each vulnerable input.

    Raises:
        InputError: There is no certificate, they are for different plants, one was made with `backup`, or a barrier
            uses a name that means something else in the first one's plant.
        CertificateError: One cannot be read, or the union is not proved. With a measurement error or a delay, only
            polytopes, cells and tubes can be joined.
    """
    if isinstance(certificates, str) or not isinstance(certificates, Iterable):
        raise InputError("certificates: expected a list of certificates or of their files")
    members = [held_certificate(certificate) for certificate in certificates]
    if not members:
        raise InputError("certificates: expected at least one")
    for number, member in enumerate(members, 1):
        if member.candidate.backup is not None:
            raise InputError(f"certificates: number {number} has your own backup controller, which a union cannot hold")
        if member.plant.fingerprint != members[0].plant.fingerprint:
            raise InputError(
                f"certificates: number {number} is for another plant than the first; "
                "load_certificate(path, plant) proves one again for a given plant"
            )
    return certify(Submission(*joined([(member.claim, member.evidence) for member in members])))
