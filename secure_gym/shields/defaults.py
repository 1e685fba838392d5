"""Which certificate a shield gets when it is not handed one."""

from ..certificate import Certificate
from ..errors import InputError
from ..files import PathLike
from ..model.plant import Plant
from ..synthesis import synthesize
from ..synthesis.store import held_certificate, shipped


def certificate_for(plant: Plant, certificate: Certificate | PathLike | None = None) -> Certificate:
    """A certificate that is proved for this plant, with held inputs.

    Args:
        plant: The plant.
        certificate: A certificate or its file; or for a built-in plant "v1", that of its -v1 id, or "largest", the
            best that is shipped. The default is that of its -v0 id. For any other plant, the default and "largest"
            are the answer of `synthesize`, which is cached.

    Returns:
        The certificate, proved again if it was made for another plant.

    Raises:
        CertificateError: The certificate cannot be read, or does not hold for this plant.
        SynthesisError: None was given, and none was found.
    """
    if certificate is not None and certificate not in ("largest", "v1"):
        return held_certificate(certificate, plant)
    found = shipped(plant, "v0" if certificate is None else str(certificate))
    if found is None and certificate == "v1":
        raise InputError(f'certificate: "v1" is shipped only for the built-in plants as they are, not for {plant}')
    return held_certificate(found or synthesize(plant, cache=True), plant)
