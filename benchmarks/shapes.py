"""What richer sets gain over the ellipsoid."""

from secure_gym import load_plant, synthesize
from secure_gym.shields import certificate_for

from .measure import timed

SHAPES = ((2, "cuts"), (4, "cuts"), (8, "cuts"), (4, "polynomial"), (8, "polynomial"))


def main() -> None:
    requests = [("lti", 7.5), ("lti", 20)]
    requests += [(name, certificate_for(load_plant(name)).attack_bound[0]) for name in ("spacecraft", "quadtank")]
    for name, bound in requests:
        for degree, family in SHAPES if name == "lti" else SHAPES[:2]:
            certificate, seconds = timed(synthesize, name, bound, degree=degree, family=family)
            shape = "ellipsoid" if degree == 2 else f"{family}, degree {degree}"
            print(f"{name} at {bound:.4g}, {shape}: {certificate.volume_fraction:.1%} in {seconds:.0f} s", flush=True)


if __name__ == "__main__":
    main()
