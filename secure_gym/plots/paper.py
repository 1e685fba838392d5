"""The paper's figures, redrawn from our own runs."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ..envs.rendering import ATTACKED, CERTIFIED, UNSAFE
from ..paper import boundary_mesh
from ..paper.experiments import ATTACKS, START, Experiments
from .canvas import panels

_TITLES = {"sphere": "the paper's QP on the sphere", "certified": "the certified shield on its ellipsoid"}
_REPORTED_POINTS = 3062  # of the paper's mesh
_REPORTED_SPACING = 0.0406


def _mesh(data: Experiments) -> Figure:
    figure, axes = panels(1, 2, 4.8, 4.8, subplot_kw={"projection": "3d"})
    ellipsoid = boundary_mesh("lti", _REPORTED_POINTS, data.certificate.to_dict()["barriers"])
    for panel, mesh, name in zip(axes[0], (data.mesh, ellipsoid), ("unit sphere", "certified set")):
        panel.plot_trisurf(
            *mesh.points.T, triangles=mesh.simplices, color="white", edgecolor=CERTIFIED, lw=0.2, shade=False
        )
        panel.set(xlim=(-1, 1), ylim=(-1, 1), zlim=(-1, 1), xlabel="x1", ylabel="x2", zlabel="x3")
        panel.set_title(f"{name}: {len(mesh.points)} points, $d_a$ = {mesh.spacing:.3f}")
        panel.set_box_aspect((1, 1, 1), zoom=0.88)
        panel.locator_params(nbins=4)
    return figure


def _refinement(data: Experiments) -> Figure:
    figure, ((margins, counts),) = panels(1, 2, 5, 3.8, sharex=True)
    for (name, checks), color in zip(data.refinement.items(), (ATTACKED, CERTIFIED)):
        spacings = [check.spacing for check in checks]
        margins.semilogx(spacings, [check.margin for check in checks], "o-", color=color, label=name)
    margins.axhline(0, color="black", lw=0.8)
    margins.set_yscale("symlog", linthresh=2)
    margins.set(
        xlabel="$d_a$", ylabel=r"$\max_i \sup H + l_H d_a + l_B\delta$", title="Theorem 1 holds below zero (bound 7.5)"
    )
    counts.loglog(spacings, [check.points for check in checks], "o-", color=CERTIFIED, label="our mesh")
    counts.plot(_REPORTED_SPACING, _REPORTED_POINTS, "*", ms=11, color=ATTACKED, label="reported in the paper")
    counts.set(xlabel="$d_a$", ylabel="points $N_p$", title="size of the mesh")
    for panel in (margins, counts):
        panel.legend(frameon=False)
    return figure


def _signals(data: Experiments, names: Sequence[str]) -> Figure:
    figure, axes = panels(3, 2, 5, 2.3, sharex=True, sharey="row")
    for (attacked, secure, barrier), (defence, runs) in zip(axes.T, data.runs.items()):
        for name in names:
            trace = runs[name].trace(0)
            time = trace.plant.dt * np.arange(len(trace.states))
            attacked.plot(time[:-1], trace.inputs[:, 1], label=f"attack {name}")
            secure.plot(time[:-1], trace.inputs[:, 0], lw=1)
            marks = [-1] if trace.violated else []
            (line,) = barrier.plot(time, (trace.states**2).sum(axis=1) - 1, marker="x", markevery=marks)
            if defence == "certified":
                barrier.plot(time, data.certificate.barrier(trace.states), ":", color=line.get_color())
        barrier.axhline(0, color="black", lw=0.8)
        barrier.set_xlabel("time [s]")
        attacked.set_title(_TITLES[defence])
    for panel, label in zip(axes[:, 0], ("attacked input u2", "secure input u1", "|x|² - 1\n(dotted: certified B)")):
        panel.set_ylabel(label)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(f"Start {START}, worst-case disturbance, no monitor; × marks a violation", fontsize=10)
    return figure


def _paths(data: Experiments, names: Sequence[str]) -> Figure:
    figure, axes = panels(1, 2, 5, 5, subplot_kw={"projection": "3d"})
    around, up = np.meshgrid(np.linspace(0, 2 * np.pi, 25), np.linspace(0, np.pi, 13))
    sphere = np.stack([np.cos(around) * np.sin(up), np.sin(around) * np.sin(up), np.cos(up)], axis=-1)
    region = data.certificate.region
    for panel, (defence, runs) in zip(axes[0], data.runs.items()):
        panel.plot_wireframe(*sphere.T, color=UNSAFE, lw=0.3, alpha=0.4, label="unsafe beyond this sphere")
        if defence == "certified":
            panel.plot_surface(*(region.centre + sphere @ region.frame.T).T, color=CERTIFIED, alpha=0.12)
        for name in names:
            trace = runs[name].trace(0)
            panel.plot(*trace.states.T, marker="x", markevery=[-1] if trace.violated else [], label=f"attack {name}")
        panel.set(xlabel="x1", ylabel="x2", zlabel="x3", title=_TITLES[defence])
        panel.set_box_aspect((1, 1, 1), zoom=0.88)
        panel.locator_params(nbins=4)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure


def paper_figures(data: Experiments) -> dict[str, Figure]:
    """Draw the paper's figures.

    Args:
        data: The result of `paper.experiments.run_experiments`.

    Returns:
        The figures, by the stems of their file names.
    """
    figures = {"mesh": _mesh(data), "margin": _refinement(data)}
    for label, names in {"1-2": list(ATTACKS)[:2], "3-6": list(ATTACKS)[2:]}.items():
        figures |= {f"signals-{label}": _signals(data, names), f"paths-{label}": _paths(data, names)}
    return figures
