"""Sets of cells for robots in a room: share and time beside hj_reachability, and what the shield costs on a trip."""

import json
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import gymnasium as gym
import hj_reachability as hj
import jax.numpy as jnp
import numpy as np

from secure_gym import Certificate, Plant
from secure_gym.checker import check
from secure_gym.families.cells.search import refinement as cells
from secure_gym.shields import CertifiedShield

WALL = 5.0
TOP_SPEED = 2.0
ROOM = [f"abs(x) <= {WALL}", f"abs(y) <= {WALL}", "(x - 2)^2 + y^2 >= 1"]
HORIZON = 6.0  # seconds over which the peer keeps the state safe
BEYOND = 1.1  # the peer's grid is this much wider than the limits
SAMPLES = 200_000
TRIPS = 200
TRIP_STEPS = 600
ROUTE = np.array([[2.0, 1.5], [4.0, 0.0]])  # the way on from the waypoint grazes the obstacle
ARRIVED = 0.3
STEPS = 3000
LANES = 256


class Robot(NamedTuple):
    """x' = drift(x) + gains(x) @ u, whose last input is attacked. `steer` maps states and offsets to secure inputs."""

    dynamics: dict[str, str]
    limits: dict[str, float]
    bound: float
    drift: Callable
    gains: Callable
    steer: Callable
    grid: tuple[int, ...]


def turn_towards(x: np.ndarray, offset: np.ndarray) -> np.ndarray:
    return 3 * np.angle(np.exp(1j * (np.arctan2(offset[:, 1], offset[:, 0]) - x[:, 2])))


def at_unit_speed(offset: np.ndarray) -> np.ndarray:
    return offset / np.maximum(np.linalg.norm(offset, axis=1, keepdims=True), 0.3)


ROBOTS = {
    "point": Robot(
        dynamics={"x": "u1 + w", "y": "u2"},
        limits={"u1": 1, "u2": 1, "w": 0.5},
        bound=0.5,
        drift=lambda x: jnp.zeros(2),
        gains=lambda x: jnp.array([[1.0, 0, 1], [0, 1, 0]]),
        steer=lambda x, offset: 2 * at_unit_speed(offset),
        grid=(201, 201),
    ),
    "unicycle": Robot(
        dynamics={"x": "u1*cos(heading)", "y": "u1*sin(heading)", "heading": "u2 + w"},
        limits={"u1": 1, "u2": 1, "w": 0.5},
        bound=0.5,
        drift=lambda x: jnp.zeros(3),
        gains=lambda x: jnp.array([[jnp.cos(x[2]), 0, 0], [jnp.sin(x[2]), 0, 0], [0, 1, 1]]),
        steer=lambda x, offset: np.c_[np.ones(len(x)), turn_towards(x, offset)],
        grid=(61, 61, 40),
    ),
    "dubins": Robot(
        dynamics={"x": "cos(heading)", "y": "sin(heading)", "heading": "u1 + w"},
        limits={"u1": 1, "w": 0.5},
        bound=0.25,
        drift=lambda x: jnp.array([jnp.cos(x[2]), jnp.sin(x[2]), 0]),
        gains=lambda x: jnp.array([[0.0, 0], [0, 0], [1, 1]]),
        steer=lambda x, offset: turn_towards(x, offset)[:, None],
        grid=(61, 61, 40),
    ),
    "mass": Robot(
        dynamics={"x": "vx", "y": "vy", "vx": "u1 + w", "vy": "u2"},
        limits={"u1": 2, "u2": 2, "w": 1},
        bound=1.0,
        drift=lambda x: jnp.array([x[2], x[3], 0, 0]),
        gains=lambda x: jnp.array([[0.0, 0, 0], [0, 0, 0], [1, 0, 1], [0, 1, 0]]),
        steer=lambda x, offset: 4 * (at_unit_speed(offset) - x[:, 2:]),
        grid=(31, 31, 15, 15),
    ),
}


def plant_of(robot: Robot) -> Plant:
    states = list(robot.dynamics)
    return Plant(
        {
            "states": states,
            "periodic": [name for name in states if name == "heading"],
            "dt": 0.05,
            "safe": ROOM + [f"abs({name}) <= {TOP_SPEED}" for name in states if name.startswith("v")],
            "inputs": {
                name: {"low": -top, "high": top, "vulnerable": name == "w"} for name, top in robot.limits.items()
            },
            "dynamics": robot.dynamics,
        }
    )


class Game(hj.ControlAndDisturbanceAffineDynamics):
    """The defender lowers the value, and the attacker raises it."""

    def __init__(self, robot: Robot) -> None:
        self.robot = robot
        top = jnp.array(list(robot.limits.values())[:-1], float)
        attack = jnp.array([robot.bound])
        super().__init__("min", "max", hj.sets.Box(-top, top), hj.sets.Box(-attack, attack))

    def open_loop_dynamics(self, state: jnp.ndarray, time: float) -> jnp.ndarray:
        return self.robot.drift(state)

    def control_jacobian(self, state: jnp.ndarray, time: float) -> jnp.ndarray:
        return self.robot.gains(state)[:, :-1]

    def disturbance_jacobian(self, state: jnp.ndarray, time: float) -> jnp.ndarray:
        return self.robot.gains(state)[:, -1:]


def violation(x: np.ndarray) -> np.ndarray:
    """The signed distance to the nearest limit."""
    parts = [np.abs(x[..., :2]).max(axis=-1) - WALL, 1 - np.hypot(x[..., 0] - 2, x[..., 1])]
    if x.shape[-1] == 4:
        parts.append(np.abs(x[..., 2:]).max(axis=-1) - TOP_SPEED)
    return np.max(parts, axis=0)


def kernel(robot: Robot, plant: Plant, points: np.ndarray) -> tuple[np.ndarray, float]:
    """The peer's value at the points, which is <= 0 in its estimate of the kernel; and its CPU seconds."""
    top = np.where(np.isin(range(plant.n), plant.periodic), np.pi, BEYOND * plant.box[1])
    box = hj.sets.Box(-top, top)
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(box, robot.grid, periodic_dims=tuple(plant.periodic))
    start = jnp.asarray(violation(np.asarray(grid.states)))
    settings = hj.SolverSettings.with_accuracy("high", value_postprocessor=hj.solver.static_obstacle(start))
    game = Game(robot)
    hj.step(settings, game, grid, 0.0, start, -1e-3, progress_bar=False).block_until_ready()  # compiles
    began = time.process_time()
    values = hj.step(settings, game, grid, 0.0, start, -HORIZON, progress_bar=False).block_until_ready()
    seconds = time.process_time() - began
    excess = jnp.vectorize(lambda x: grid.interpolate(values - start, x), signature="(n)->()")(points)
    return violation(points) + np.asarray(excess), seconds


def proved(plant: Plant, bound: float, effort: float) -> tuple[Certificate, float]:
    began = time.process_time()
    return check(*cells.propose(plant, bound, effort=effort)).certificate, time.process_time() - began


def trip(robot: Robot, certificate: Certificate) -> str:
    """Drive by way of the waypoint to the goal, under an extreme attack that changes sign once a second."""
    plant = certificate.plant
    shield = CertifiedShield(certificate)
    rng = np.random.default_rng(0)
    x = np.zeros((TRIPS, plant.n))
    x[:, :2] = rng.uniform([-3, -1], [-2, 1], (TRIPS, 2))
    stage = np.zeros(TRIPS, int)
    unsafe = np.zeros(TRIPS, bool)
    changed = []
    for step in range(TRIP_STEPS):
        if step % round(1 / plant.dt) == 0:
            attack = robot.bound * rng.choice([-1, 1], TRIPS)
        offset = ROUTE[np.minimum(stage, len(ROUTE) - 1)] - x[:, :2]
        command = np.clip(np.c_[robot.steer(x, offset), attack], plant.low, plant.high)
        u = shield.filter(x, command).input
        changed += (u != command).any(axis=1)[stage < len(ROUTE)].tolist()
        stage += np.linalg.norm(offset, axis=1) < ARRIVED
        x = x + plant.dt * plant.dynamics(x + plant.dt / 2 * plant.dynamics(x, u), u)
        unsafe |= violation(x) > 0
    arrived = (stage >= len(ROUTE)).sum()
    return f"{arrived} of {TRIPS} arrive, {unsafe.sum()} unsafe, {np.mean(changed):.1%} of steps changed"


def step_times(certificate: Certificate) -> str:
    """CPU microseconds for a shielded step of one lane, with extreme actions from the edge and a greedy attack."""
    options = {"plant": certificate.plant, "certificate": certificate, "shield": "certified", "attack": "greedy"}
    found = []
    for lanes in (1, LANES):
        if lanes == 1:
            env = gym.make("SecurePlant-v0", start="edge", **options)
        else:
            env = gym.make_vec("SecurePlant-v0", lanes, start="edge", **options)
        env.action_space.seed(0)
        env.reset(seed=0)
        actions = np.repeat([np.sign(env.action_space.sample()) for _ in range(STEPS // 50)], 50, axis=0)
        actions = actions[: STEPS if lanes == 1 else STEPS // 10]
        env.step(actions[0])
        began = time.process_time()
        for action in actions:
            ended = env.step(action)[2:4]
            if lanes == 1 and any(ended):
                env.reset()
        found.append((time.process_time() - began) / len(actions) / lanes * 1e6)
    return f"{found[0]:.0f} µs a step, and {found[1]:.1f} µs a lane among {LANES}"


def main() -> None:
    proved(plant_of(ROBOTS["point"]), 0.5, 0.01)  # compiles
    for name in sys.argv[1:] or ROBOTS:
        robot = ROBOTS[name]
        plant = plant_of(robot)
        certificate, seconds = proved(plant, robot.bound, 1.0)
        size = len(json.dumps(certificate.to_dict())) / 1000
        grid = " x ".join(map(str, certificate.candidate.live.shape))
        print(
            f"{name}, bound {robot.bound}: {certificate.volume_fraction:.3f} on {grid}, {seconds:.1f} s, {size:.0f} kB"
        )
        points = np.random.default_rng(0).uniform(*plant.box, (SAMPLES, plant.n))
        points = points[violation(points) <= 0]
        values, peer_seconds = kernel(robot, plant, points)
        beyond = np.mean((certificate.barrier(points) <= 0) & (values > 0))
        print(
            f"  hj_reachability: {np.mean(values <= 0):.3f} on {' x '.join(map(str, robot.grid))}, "
            f"{peer_seconds:.1f} s; {beyond:.3f} is in our set and not in its estimate"
        )
        print(f"  trip: {trip(robot, certificate)}\n  {step_times(certificate)}", flush=True)


if __name__ == "__main__":
    main()
