"""Joining certificates."""

from collections.abc import Iterable
from dataclasses import replace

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
        A certificate for the union, at the least of the bounds on each vulnerable input. With outputs, it has the
        best of the members' observers, for which the others are proved again.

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
            raise InputError(f"certificates: number {number} has your own backup controller, which a union cannot use")
        if member.plant.fingerprint != members[0].plant.fingerprint:
            raise InputError(
                f"certificates: number {number} is for another plant than the first; "
                "load_certificate(path, plant) proves one again for a given plant"
            )
    if not (plant := members[0].plant).outputs:
        return certify(Submission(*joined([(member.claim, member.evidence) for member in members])))
    best = min(members, key=lambda member: (member.estimation_error / plant.scale).sum()).claim
    parts = [(replace(member.claim.presented, plant=best.presented.plant), member.evidence) for member in members]
    claim, evidence = joined(parts)
    return certify(Submission(replace(claim, plant=best.plant, observer=best.observer), evidence))
