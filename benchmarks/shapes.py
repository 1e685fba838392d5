"""What richer sets gain over the ellipsoid."""

from secure_gym import synthesize

from .measure import timed

SHAPES = ((2, "ellipsoid"), (4, "cuts"), (8, "cuts"), (4, "polynomial"), (8, "polynomial"))


def main() -> None:
    for name, bound in (("lti", 7.5), ("lti", 20), ("spacecraft", 5e-4), ("quadtank", 0.8)):
        for degree, family in SHAPES if name == "lti" else SHAPES[:2]:
            certificate, seconds = timed(synthesize, name, bound, degree=degree, family=family)
            shape = "ellipsoid" if degree == 2 else f"{family}, degree {degree}"
            print(f"{name} at {bound:.4g}, {shape}: {certificate.volume_fraction:.1%} in {seconds:.0f} s", flush=True)


if __name__ == "__main__":
    main()
