"""Ship new certificates: python -m secure_gym.plants STEM..., such as admire-v1 or lti-largest.

A certificate that an id was released with must never change, so a file that exists is not replaced.
"""

import sys

from ..model.readers.loading import load_plant
from ..synthesis import synthesize
from ..synthesis.store import ship, shipped
from . import FOLDER

_RICHEST_DEGREE = 8

if __name__ == "__main__":
    for stem in sys.argv[1:]:
        name, _, edition = stem.partition("-")
        if (FOLDER / f"{stem}.json").exists():
            sys.exit(f"{stem}.json exists; a new certificate takes a new version of the id")
        plant = load_plant(name)
        certificate = synthesize(plant)
        first = shipped(plant, "v0") if edition else None
        if first and (certificate.attack_bound < first.attack_bound).any():  # it must be better on both counts
            certificate = synthesize(plant, first.attack_bound)
        if edition == "largest":  # worth a longer search than the default makes
            richer = synthesize(plant, certificate.attack_bound, degree=_RICHEST_DEGREE)
            certificate = max(certificate, richer, key=lambda found: found.volume_fraction)
        ship({stem: certificate})
        print(certificate, flush=True)
