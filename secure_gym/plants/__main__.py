"""Synthesise the certificates that are shipped.

A stem with no file yet is shipped. One that has a file is synthesised again, at its bound and in its family, and both
are printed. A certificate that an id was released with must never change, so only --replace overwrites a file.
"""

import argparse

from numpy.typing import ArrayLike

from ..certificate import Certificate
from ..model.readers.loading import load_plant
from ..synthesis import synthesize
from ..synthesis.store import load_certificate, ship, shipped
from . import FOLDER

_RICHEST_DEGREE = 8


def _new(stem: str, bound: ArrayLike | None, family: str | None) -> Certificate:
    name, _, edition = stem.partition("-")
    plant = load_plant(name)
    certificate = synthesize(plant, bound, family=family)
    first = shipped(plant, "v0") if edition else None
    if first and (certificate.attack_bound < first.attack_bound).any():  # it must be better on both counts
        certificate = synthesize(plant, first.attack_bound, family=family)
    if edition == "largest":  # worth a longer search than the default makes
        richer = synthesize(plant, certificate.attack_bound, degree=_RICHEST_DEGREE)
        certificate = max(certificate, richer, key=lambda found: found.volume_fraction)
    return certificate


def main() -> None:
    parser = argparse.ArgumentParser("python -m secure_gym.plants", description=__doc__)
    parser.add_argument("stems", nargs="+", metavar="STEM", help="such as drone, admire-v1 or lti-largest")
    parser.add_argument("--bound", type=float, nargs="+", help="default: that of the file, or else the largest")
    parser.add_argument("--family", help="default: that of the file, or else the best")
    parser.add_argument("--replace", action="store_true", help="overwrite a file that has not been released")
    options = parser.parse_args()
    for stem in options.stems:
        path = FOLDER / f"{stem}.json"
        bound, family = options.bound, options.family
        if path.exists():
            old = load_certificate(path)
            print(f"{stem}, as shipped: {old}", flush=True)
            bound, family = bound or old.attack_bound, family or old.family
        certificate = _new(stem, bound, family)
        is_written = options.replace or not path.exists()
        if is_written:
            ship({stem: certificate})
        print(f"{stem}, {'written' if is_written else 'found now and not written'}: {certificate}", flush=True)


if __name__ == "__main__":
    main()
