"""The built-in plants and the safety condition, written out again in NumPy and SciPy alone."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

A = np.array([[0.61, 0.37, 2.69], [-0.06, -1.02, -0.88], [1.33, -2.71, 0.91]])
B = np.array([[-0.24, 0.04], [0.32, -0.01], [-1.12, -0.07]])
P = np.array([[1.62, 0.29, 0.47], [0.29, 1.16, 0.22], [0.47, 0.22, 1.38]])
SPHERE = "x1**2 + x2**2 + x3**2 - 1"
ELLIPSOID = " + ".join(f"{P[i, j]}*x{i + 1}*x{j + 1}" for i in range(3) for j in range(3)) + " - 1"
PLATOON = np.array(
    [[0, 0, -1, 1, 0], [0, 0, 0, -1, 1], [0.4, 0, -0.8, 0.6, 0], [-0.4, 0.4, 0.6, -1.4, 0.6], [0, -0.4, 0, 0.6, -0.8]]
)


def lti(x, u, A=A):
    return x @ A.T + 0.01 * (x**3 + np.roll(x, -1, -1) ** 2 * np.roll(x, -2, -1)) + u @ B.T


def quadtank(h, v):
    q = np.array([0.071, 0.057, 0.071, 0.057]) * np.sqrt(2 * 981 * h)
    pumps = (v * [3.33, 3.35]) @ np.array([[0.7, 0, 0, 0.3], [0, 0.6, 0.4, 0]])
    return (pumps - q + np.c_[q[:, 2:], 0 * q[:, 2:]]) / [28, 32, 28, 32]


def admire(x, u):
    A = np.zeros((9, 9))
    A[0, [0, 1, 2, 4, 7]] = -0.02, -4.65, 0.37, -0.3, -9.81
    A[1, [1, 2, 4]] = -0.78, 0.01, 0.97
    A[2, [2, 3, 5, 8]] = -0.19, 0.12, -0.98, 0.1
    A[3, [2, 3, 5]] = -15.47, -1.5, 0.54
    A[4, [1, 2, 4]] = 4.18, -0.01, -0.78
    A[5, [2, 3, 5]] = 0.95, -0.09, -0.34
    A[[6, 7, 8, 8], [5, 4, 3, 5]] = 1.01, 1, 1, 0.12
    right = [[-0.62, 0, 0, 0.37, 0.67, -0.19], [-0.4, -0.02, 0, -2.27, -0.55, -0.1]]
    right += [[-0.62, -0.04, 0.01, -1.96, -0.88, -0.22]]
    columns = [np.multiply(column, [1, 1, side, side, 1, side]) for column in right for side in (1, -1)]
    columns += [[-0.16, 0, 0.02, 1.59, 0, -0.96], [0.08, 0, 0, 0, -0.02, 0]]
    columns += [[-0.53, 0, 0.11, -0.64, 0.01, -5.34], [-1.78, -0.11, 0, 0, -6.63, 0]]
    return x @ A.T + u @ np.c_[columns, np.zeros((10, 3))]


def loadfrequency(x, u):
    w, tie, turbine, valve = x[:, :2], x[:, 2:3], x[:, 3:5], x[:, 5:]
    return np.c_[
        (turbine - [0.6, 0.9] * w + tie * [-1, 1]) / [10, 8],
        2 * (w[:, 0] - w[:, 1]),
        (valve - turbine) / [0.5, 0.6],
        (u - w / [0.05, 0.0625] - valve) / [0.2, 0.3],
    ]


def spacecraft(w, u):
    J = np.array([0.16715, 0.12594, 0.06121])
    axes = np.array([[0, 0, -1], [0, -0.9428, 0.3333], [0.8165, 0.4714, 0.3333], [-0.8165, 0.4714, 0.3333]])
    return (-np.cross(w, J * w) - u @ axes) / J


def quadrotor(x, T):
    turn = 0.0397 * (T[:, 1] - T[:, 0]) / (2**0.5 * 1.4e-5)
    return np.c_[x[:, 1], np.sin(x[:, 2]) * T.sum(axis=1) / 0.027, x[:, 3], turn]


def platoon(x, w):
    return x @ PLATOON.T + np.c_[np.zeros((len(w), 2)), w]


def unicycle(x, u):
    return np.c_[u[:, 0] * np.cos(x[:, 2]), u[:, 0] * np.sin(x[:, 2]), u[:, 1] + u[:, 2]]


def cruise(x, u):
    return np.c_[(u[:, 0] - np.polyval([0.25, 5, 0.1], x[:, 0])) / 1650, u[:, 1] - x[:, 0]]


def cartpole(x, u):
    """In the form that Gymnasium's CartPole uses."""
    sin, cos = np.sin(x[:, 2]), np.cos(x[:, 2])
    shared = (u.sum(axis=1) + 0.05 * x[:, 3] ** 2 * sin) / 1.1
    turn = (9.8 * sin - cos * shared) / (0.5 * (4 / 3 - 0.1 * cos**2 / 1.1))
    return np.c_[x[:, 1], shared - 0.05 * turn * cos / 1.1, x[:, 3], turn]


def rigid_body(x, thrust, levers, mass, J, gravity):
    torque = thrust @ levers
    up = Rotation.from_euler("xyz", x[:, 6:9]).apply([0, 0, 1])
    (sin_roll, sin_pitch), (cos_roll, cos_pitch) = np.sin(x[:, 6:8].T), np.cos(x[:, 6:8].T)
    zero = 0 * sin_roll
    to_body = [
        [zero + 1, zero, -sin_pitch],
        [zero, cos_roll, sin_roll * cos_pitch],
        [zero, -sin_roll, cos_roll * cos_pitch],
    ]
    angles = np.linalg.solve(np.transpose(to_body, (2, 0, 1)), x[:, 9:, None])[..., 0]
    lift = up * thrust.sum(axis=1, keepdims=True) / mass - [0, 0, gravity]
    return np.c_[x[:, 3:6], lift, angles, (torque - np.cross(x[:, 9:], J * x[:, 9:])) / J]


def quadrotor3d(x, u):
    thrust = u[:, :4] + np.outer(u[:, 4], [1, 0, 0, 0])
    levers = np.array([[1, -1, -1], [1, 1, 1], [-1, 1, -1], [-1, -1, 1]]) * [0.0397 / 2**0.5, 0.0397 / 2**0.5, 0.0251]
    return rigid_body(x, thrust, levers, 0.027, np.array([1.4e-5, 1.4e-5, 2.17e-5]), 9.8)


def drone(x, u):
    thrust = u[:, :4] + np.outer(u[:, 4], [0, 0, 0, 1])
    levers = np.array([[0, -1, 1], [1, 0, -1], [0, 1, 1], [-1, 0, -1]]) * [0.175, 0.175, 0.0245]
    return rigid_body(x, thrust, levers, 0.5, np.array([0.0023, 0.0023, 0.004]), 9.81)


def racecar(x, u):
    steering, speed, heading = x[:, 2:].T
    turn = speed * np.tan(steering) / 0.3302
    return np.c_[speed * np.cos(heading), speed * np.sin(heading), u[:, 0] + u[:, 2], u[:, 1], turn]


def crowd(x, u):
    return np.c_[x[:, 2:4], u[:, 0] + u[:, 2], u[:, 1], np.zeros((len(x), 6))]


WITH_ELLIPSOIDS = (lti, quadtank, admire, loadfrequency, spacecraft, quadrotor, platoon)  # behind their -v0 ids
DYNAMICS = {f.__name__: f for f in (*WITH_ELLIPSOIDS, unicycle, cruise, cartpole, quadrotor3d, drone, racecar, crowd)}


def on_ellipsoid(P, count, seed=0):
    rays = np.random.default_rng(seed).normal(size=(count, len(P)))
    return rays / np.sqrt(np.einsum("ki,ij,kj->k", rays, P, rays))[:, None]


def least_rate(x, slope, bound, A=A):
    """min over u1 of phi on the paper's plant, where the barrier has this gradient."""
    drift = (slope * lti(x, np.zeros(2), A)).sum(axis=-1)
    return drift - 20 * abs(slope @ B[:, 0]) + bound * abs(slope @ B[:, 1]) + 0.1 * np.linalg.norm(slope, axis=-1)


def flow(field, states, inputs, noise, dt, samples=9):
    """States at evenly spaced instants of one step, by SciPy's eighth-order integrator."""
    scale = np.maximum(np.abs(states).max(axis=0), 1e-4)

    def rate(_, flat):
        return ((field(flat.reshape(states.shape) * scale, inputs) + noise) / scale).ravel()

    times = np.linspace(0, dt, samples)
    solution = solve_ivp(rate, (0, dt), (states / scale).ravel(), "DOP853", times, rtol=1e-11, atol=1e-13)
    return solution.y.T.reshape(samples, *states.shape) * scale


def worst_level(certificate, field, states, inputs, pieces=4, tries=6):
    """The highest barrier reached within a step, over attacks and disturbances that jump in mid-step."""
    plant, random, top = certificate.plant, np.random.default_rng(0), -np.inf
    low, high = (side[plant.vulnerable] for side in plant.input_box(certificate.attack_bound))
    for attempt in range(tries):
        x, u = states, inputs.copy()
        for piece in range(pieces):
            steps = np.diag(1e-6 * plant.scale)
            slope = np.stack([(certificate.barrier(x + h) - certificate.barrier(x - h)) / h.max() for h in steps], 1)
            if attempt and (piece == 0 or attempt % 2):
                slope = random.normal(size=x.shape) / plant.scale
            for j, lo, hi in zip(plant.vulnerable, low, high):
                push = field(x, u + np.eye(plant.m)[j] * plant.reach[j]) - field(x, u)
                u[:, j] = np.where((slope * push).sum(axis=1) > 0, hi, lo)
            round_noise = np.ndim(plant.disturbance) == 0
            direction = (
                slope / (np.linalg.norm(slope, axis=1, keepdims=True) + 1e-300) if round_noise else np.sign(slope)
            )
            path = flow(field, x, u, plant.disturbance * direction, plant.dt / pieces, 4)
            x, top = path[-1], max(top, certificate.barrier(path).max())
    return top


def near_edge(region, count, seed=0):
    """States on a set's edge and in a layer beneath it, where a step is tightest."""
    random = np.random.default_rng(seed)
    edge = region.edge(random.normal(size=(count, region.n)))
    return edge + (region.centre - edge) * np.maximum(random.uniform(-0.3, 0.6, (count, 1)), 0.006) ** 4
