"""What an attack bound or a sensor's error costs."""

from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib.figure import Figure

from .._support import Array
from ..attackers import Sweep
from ..certificate import Certificate
from ..envs.rendering import ATTACKED, CERTIFIED, plain
from ..errors import InputError
from ..model.plant import Plant
from .canvas import axis_label, panels


def _bound_label(plant: Plant) -> str:
    others = " (the other bounds grow with it)" * (len(plant.vulnerable) > 1)
    return f"attack bound on {axis_label(plant, plant.inputs[plant.vulnerable[0]])}{others}"


def _volume_label(certificates: Iterable[Certificate]) -> str:
    estimated = any(certificate.volume_is_estimate for certificate in certificates)
    return "certified fraction of the safe set's volume [%]" + "\n(estimated)" * estimated


def frontier_figure(plant: Plant, points: Sequence[tuple[Array, Certificate | None]]) -> Figure:
    """Plot the certified volume against the attack bound.

    Args:
        plant: The plant.
        points: Bounds and their certificates, as `frontier` returns them.

    Returns:
        The figure.
    """
    figure, ((axes,),) = panels(1, 1, 6.4, 4.2)
    proved = {bound[0]: certificate for bound, certificate in points if certificate}
    volumes = [100 * certificate.volume_fraction for certificate in proved.values()]
    axes.plot(list(proved), volumes, "o-", color=CERTIFIED, label="proved")
    if missing := [bound[0] for bound, certificate in points if not certificate]:
        axes.plot(missing, [0] * len(missing), "x", color=ATTACKED, clip_on=False, label="no certificate found")
    axes.set(xlabel=_bound_label(plant), ylabel=_volume_label(proved.values()), title=plain(plant.name))
    axes.set_ylim(bottom=0)
    axes.legend(frameon=False)
    return figure


def sensor_figure(certificates: Iterable[Certificate]) -> Figure:
    """Plot the certified volume against the measurement error.

    Args:
        certificates: For plants that differ in `measurement_error`. Each plant name, attack bound and delay gets a
            line of its own.

    Returns:
        The figure. If some error differs between states, the axis shows the largest as a fraction of its state's scale.

    Raises:
        InputError: If there is no certificate.
    """
    certificates = list(certificates)
    if not certificates:
        raise InputError("certificates: expected at least one")
    plants = [certificate.plant for certificate in certificates]
    units = {plant.units.get(state, "") for plant in plants for state in plant.states}
    uniform = len(units) == 1 and all(np.ptp(plant.measurement_error) == 0 for plant in plants)
    lines: dict[str, list[tuple[float, float]]] = {}
    for certificate, plant in zip(certificates, plants):
        bound = ", ".join(f"{value:.4g}" for value in certificate.attack_bound) or "none"
        label = f"{plant.name}, attack bound {bound}" + f", delay {plant.delay}" * bool(plant.delay)
        error = plant.measurement_error[0] if uniform else 100 * (plant.measurement_error / plant.scale).max()
        lines.setdefault(label, []).append((error, 100 * certificate.volume_fraction))

    figure, ((axes,),) = panels(1, 1, 6.4, 4.2)
    drawn = [axes.plot(*np.transpose(sorted(points)), "o-")[0] for points in lines.values()]
    unit = plain(units.pop())
    error_label = "measurement error on each state" + f" [{unit}]" * bool(unit)
    axes.set_xlabel(error_label if uniform else "largest measurement error [% of its state's scale]")
    axes.set_ylabel(_volume_label(certificates))
    axes.set_ylim(bottom=0)
    axes.legend(drawn, [plain(label) for label in lines], frameon=False)
    return figure


def sweep_figure(sweep: Sweep) -> Figure:
    """Plot the least safety margin that an attacker left against the monitor's bound.

    Args:
        sweep: The result of `attackers.sweep`.

    Returns:
        The figure.
    """
    figure, ((axes,),) = panels(1, 1, 6.8, 4.2)
    plant = sweep.certificate.plant
    proved = sweep.certificate.attack_bound[0]
    bounds = [probe.bound[0] for probe in sweep.probes]
    axes.plot(bounds, [probe.margin for probe in sweep.probes], "o-", color="black", label="strongest attack found")
    axes.axvspan(0.5 * proved, proved, color=CERTIFIED, alpha=0.2, label=f"proved safe up to {proved:.4g}")
    if broken := sweep.broken:
        least = broken.bound[0]
        axes.axvspan(least, 1.1 * bounds[-1], color=ATTACKED, alpha=0.2, label=f"broken at {least:.4g}")
    axes.axhline(0, color="black", lw=0.8)
    axes.set(xlabel=_bound_label(plant), ylabel="least safety margin (below 0: unsafe)")
    axes.set_title(plain(f"{plant.name}: loosening the monitor"))
    axes.legend(frameon=False)
    return figure
