"""Small certificates of cells and of a union, and a simulator for them that shares no code with the package."""

import functools
import json
from typing import NamedTuple

import numpy as np

import secure_gym
from secure_gym.checker import check
from secure_gym.families.cells.search import refinement as cells
from secure_gym.families.polytopes.search.strategy import Polytopes

ROOM = ["abs(x) <= 4", "abs(y) <= 4", "(x - 1)^2 + y^2 >= 0.64"]
CAR_BOUND = 0.25
POINT_BOUND = 0.4
COARSE = 0.05
GUARANTEED = ("passed", "modified", "replaced", "fallback")


def limits(low, high, vulnerable=False):
    return {"low": low, "high": high, "vulnerable": vulnerable}


def plant_of(dynamics, inputs, safe=ROOM, dt=0.05, **keys):
    angles = {"periodic": ["heading"]} if "heading" in dynamics else {}
    table = {"states": list(dynamics), "dynamics": dynamics, "inputs": inputs, "safe": safe, "dt": dt}
    return secure_gym.Plant(table | angles | keys)


def car():
    """It cannot stop, and its steering is attacked."""
    dynamics = {"x": "cos(heading)", "y": "sin(heading)", "heading": "turn + attack"}
    return plant_of(dynamics, {"turn": limits(-1.5, 1.5), "attack": limits(-1, 1, True)}, disturbance=0.02)


def car_rates(x, u):
    return np.c_[np.cos(x[:, 2]), np.sin(x[:, 2]), u[:, 0] + u[:, 1]]


def point():
    """Steered by its velocity."""
    inputs = {"vx": limits(-1, 1), "vy": limits(-1, 1), "attack": limits(-1, 1, True)}
    return plant_of({"x": "vx + attack", "y": "vy"}, inputs, disturbance=0.02)


def point_rates(x, u):
    return np.c_[u[:, 0] + u[:, 2], u[:, 1]]


def in_room(x):
    return (np.abs(x[:, :2]) <= 4).all(axis=1) & (np.hypot(x[:, 0] - 1, x[:, 1]) >= 0.8)


def proved(submission):
    verdict = check(*submission)
    assert verdict, verdict.reason
    return verdict.certificate


def cells_for(plant, bound, effort=COARSE):
    return proved(cells.propose(plant, bound, effort=effort))


def polytope_at(plant, centre, bound=POINT_BOUND):
    search = Polytopes(plant, plant.bound(bound))
    search.anchor = np.r_[centre, plant.trim]
    return proved(search.propose())


def _once(build):
    """Cache by the changes, which may be lists or tables."""
    cached = functools.cache(lambda text: build(**json.loads(text)))
    return functools.wraps(build)(lambda **changes: cached(json.dumps(changes, sort_keys=True, default=list)))


@_once
def example_cells(**plant_changes):
    """Cells for `car`."""
    return cells_for(car().replace(**plant_changes), CAR_BOUND)


@_once
def example_union(**plant_changes):
    """Polytopes for `point`: to the left of the obstacle, above it, and to its right."""
    plant = point().replace(**plant_changes)
    return secure_gym.union([polytope_at(plant, centre) for centre in ([-2, 0], [1, 2.4], [2.9, 0])])


def starts(certificate, count, on_edge=True, seed=0):
    rng = np.random.default_rng(seed)
    region = certificate.region
    depths = np.ones(count) if on_edge else rng.uniform(size=count) ** (1 / region.n)
    states = region.sample(rng.normal(size=(count, region.n)) @ region.frame.T, depths, 1.0)
    return states[certificate.barrier(states) <= 0]


class Run(NamedTuple):
    unsafe: np.ndarray  # for each episode, whether it ever was
    statuses: np.ndarray  # (steps, episodes)
    path: np.ndarray  # (steps + 1, episodes, n)

    @property
    def guaranteed(self):
        return np.isin(self.statuses, GUARANTEED).all()


def run(shield, plant, rates, is_safe, x, steps=120, controller=None, bound=None, parts=4):
    """Runge-Kutta on `rates`, or the map `rates` in discrete time, with `plant`'s disturbance and sensor.

    Commands, attack, disturbance and sensor error are extreme. They keep their signs for a while, as does most harm,
    and in a third of the episodes the last three switch all the time: attack and disturbance within steps too.
    """
    rng = np.random.default_rng(1)
    count = len(x)
    restless = (np.arange(count) % 3 == 0)[:, None]
    low, high = (shield.low, shield.high) if bound is None else plant.input_box(bound)
    push = plant.disturbance_box / (np.sqrt(plant.n) if isinstance(plant.disturbance, float) else 1)

    def signs(width, steady=None):
        drawn = rng.choice([-1.0, 1.0], (count, width))
        return drawn if steady is None else np.where(restless, drawn, steady)

    shield.reset()
    path = [x]
    statuses = []
    unsafe = ~is_safe(x)
    for step in range(steps):
        if step % 40 == 0:
            command = np.where(rng.uniform(size=(count, plant.m)) < 0.3, plant.trim, plant.high)
            command = np.where(signs(plant.m) < 0, plant.low, command)
            attack, drift, error = signs(plant.m), signs(plant.n), signs(plant.n)
        reading = path[max(step - plant.delay, 0)] + plant.measurement_error * signs(plant.n, error)
        wanted = command.copy() if controller is None else controller(x)
        wanted[:, plant.vulnerable] = np.where(attack > 0, high, low)[:, plant.vulnerable]
        u, status = shield.filter(reading, wanted)
        statuses.append(status.astype(str))
        for _ in range(1 if plant.discrete else parts):
            u[:, plant.vulnerable] = np.where(signs(plant.m, attack) > 0, high, low)[:, plant.vulnerable]
            d = push * signs(plant.n, drift)
            x = rates(x, u) + d if plant.discrete else runge_kutta(rates, x, u, d, plant.dt / parts)
            unsafe |= ~is_safe(x)
        path.append(x)
    return Run(unsafe, np.array(statuses), np.array(path))


def runge_kutta(rates, x, u, d, h):
    k1 = rates(x, u) + d
    k2 = rates(x + h / 2 * k1, u) + d
    k3 = rates(x + h / 2 * k2, u) + d
    k4 = rates(x + h * k3, u) + d
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def follow(waypoints, steer):
    """A controller that steers to each waypoint in turn. `steer(x, offset)` gives the command."""
    waypoints = np.array(waypoints, float)
    reached = {}

    def controller(x):
        stage = reached.setdefault("stage", np.zeros(len(x), int))
        stage += (np.linalg.norm(waypoints[stage] - x[:, :2], axis=1) < 0.6) & (stage < len(waypoints) - 1)
        return steer(x, waypoints[stage] - x[:, :2])

    return controller
