"""Module paths of earlier releases that programs import or pickles name. Each still imports, and finds its names."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PREFIX = f"{__package__}."

# For each old path, the modules that now hold its names.
_HOMES: dict[str, tuple[str, ...]] = {
    "model.integrator": ("simulation.integrator",),
    "model.matrix_files": ("model.readers.matrix_files",),
    "preprocessing": ("policies.preprocessing",),
    "proofs.conditions": ("families.barriers.check.conditions", "families.barriers.check.rates"),
    "proofs.families": (),
    "proofs.families.polytope": ("families.polytopes.check.evidence",),
    "proofs.grid": (),
    "proofs.grid.region": ("families.cells.check.region",),
    "proofs.linear": (),
    "proofs.unions": (),
    "sb3_models": ("policies.sb3_models",),
    "search": (),
    "search.polytopes": ("families.polytopes.search.released",),
    "simd": ("_compile.simd",),
    "simd.routine": ("_compile.simd.routine",),
    "simulation.observations": ("model.observations",),
    "verification": ("families.barriers.search.verification",),
}
_RENAMED = {"Game": "WorstCaseRates"}

# Shields that 0.2.0 pickled hold their filter's data in the classes of these modules.
_FILTER_DATA = (
    *(f"proofs.grid.{name}" for name in ("online", "plans", "suggestion", "tubes")),
    *(f"proofs.linear.{name}" for name in ("online", "sampled", "support")),
    "proofs.row_filter",
    "proofs.unions.online",
    "shields.filtering",
)
_HOMES |= dict.fromkeys(_FILTER_DATA, ())


class Discarded:
    """Stands in for stored data that is not trusted, and is built again from the certificate."""

    def __new__(cls, *_: object) -> "Discarded":
        return super().__new__(cls)

    def __setstate__(self, state: object) -> None:
        pass


class _Forwarder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        is_ours = name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in _HOMES
        return ModuleSpec(name, self, is_package=True) if is_ours else None

    def exec_module(self, module: ModuleType) -> None:
        homes = [importlib.import_module(_PREFIX + home) for home in _HOMES[module.__name__.removeprefix(_PREFIX)]]

        def find(name: str) -> Any:
            if module.__name__.removeprefix(_PREFIX) in _FILTER_DATA and not name.startswith("__"):
                return Discarded
            present = _RENAMED.get(name, name)
            for home in homes:
                if hasattr(home, present):
                    return getattr(home, present)
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = find


def keep_old_paths() -> None:
    sys.meta_path.insert(0, _Forwarder())  # first, since an upgrade may leave an emptied folder of the same name
