"""The shields that are put on trial. To add one, write a function under `@shield`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from secure_gym import Certificate, InputError
from secure_gym.shields import CertifiedShield, SwitchingShield

from .draft import Unsuited
from .model import Array

Build = Callable[[Certificate, int], Any]


class Kind(NamedTuple):
    """`build` takes a certificate and the number of rows. `beyond` says what an attack beyond the bound means.

    It is "never" let through, or is a "breach" of the assumptions, or is "covered" by the guarantee.
    """

    build: Build
    rows: int
    beyond: str
    simulates: bool  # it calls the product's simulator


SHIELDS: dict[str, Kind] = {}


def shield(rows: int = 128, beyond: str = "never", simulates: bool = False) -> Callable[[Build], Build]:
    def register(function: Build) -> Build:
        SHIELDS[function.__name__] = Kind(function, rows, beyond, simulates)
        return function

    return register


@shield()
def certified(certificate: Certificate, rows: int) -> Any:
    return CertifiedShield(certificate)


@shield(beyond="breach")
def loosened_monitor(certificate: Certificate, rows: int) -> Any:
    return CertifiedShield(certificate, monitor=10 * certificate.attack_bound)


@shield(beyond="covered", simulates=True)
def switching(certificate: Certificate, rows: int) -> Any:
    return SwitchingShield(certificate).for_lanes(rows)


@shield(rows=8)
def other_solver(certificate: Certificate, rows: int) -> Any:
    try:
        return CertifiedShield(certificate, solver="daqp")
    except InputError:  # the family's test is no quadratic program
        raise Unsuited from None


@shield(rows=8)
def single_states(certificate: Certificate, rows: int) -> Any:
    first = CertifiedShield(certificate)
    return OnePerRow([first.for_lanes(1) for _ in range(rows)])


class OnePerRow:
    """Calls `filter` with one state at a time, which takes another path through the product than rows do."""

    def __init__(self, shields: list[CertifiedShield]) -> None:
        self._shields = shields

    def filter(self, readings: Array, commands: Array, intended: Array | None = None) -> tuple[Array, Array]:
        answers = [one.filter(*row) for one, *row in zip(self._shields, readings, commands)]
        return np.array([answer.input for answer in answers]), np.array([str(answer.status) for answer in answers])

    def reset(self, lanes: Array | slice = slice(None), estimate: Array | None = None) -> None:
        for row, k in enumerate(np.arange(len(self._shields))[lanes]):
            self._shields[k].reset(estimate=None if estimate is None else estimate[row])

    @property
    def estimate(self) -> Array:
        return np.array([one.estimate for one in self._shields])
