"""The command that writes a shield as C."""

from argparse import Namespace

from ..export import export_c
from ..model.readers.loading import load_plant
from ..plants import BUILT_IN
from ..shields import certificate_for
from ..synthesis.store import held_certificate
from .output import Result, terms


def export(args: Namespace) -> Result:
    """Write the shield of a certificate (.json), or of a built-in plant, as C99 with a self-test and an example."""
    certificate = certificate_for(load_plant(args.plant)) if args.plant in BUILT_IN else held_certificate(args.plant)
    files = export_c(certificate, args.out, prefix=args.prefix)
    claim = terms(certificate.plant, certificate)
    return claim._replace(data=claim.data | {"digest": certificate.digest}).with_files(files)
