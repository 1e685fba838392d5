"""The environment's share of PPO's time, and controllers trained with and without the shield."""

import numpy as np
from stable_baselines3 import PPO

from examples import train_robot
from secure_gym import Attack, load_plant, plots
from secure_gym.attackers import Scenario, make_sb3_env, rollout, train_attacker
from secure_gym.attackers.training import one_thread
from secure_gym.envs.roles import CRASH, controller_reward
from secure_gym.plots.canvas import panels
from secure_gym.shields import certificate_for

from .measure import OUT, timed

ROUNDS, ROUND = 20, 16_384
ROBOTS = ("SecureUnicycle-v1", "SecureCrowd-v0")
CERTIFICATE = certificate_for(load_plant("lti"))
ATTACK = Attack("greedy", bound=CERTIFICATE.attack_bound)


def mean_return(shield: str, controller: object) -> float:
    run = rollout(Scenario(CERTIFICATE.plant, shield, CERTIFICATE, controller, "random"), ATTACK, 100, 10**6)
    return float(
        (controller_reward(run.costs) * run.live * (run.levels <= 0)).sum(axis=0).mean() - CRASH * run.violated.mean()
    )


def defender(shield: str) -> np.ndarray:
    """Rows of (steps, violations so far, mean return), for a controller trained under the greedy attack."""
    env = make_sb3_env("SecureLTI-v0", 64, shield=shield, attack=ATTACK, certificate=CERTIFICATE)
    model, rows, total = PPO("MlpPolicy", env, n_steps=64, batch_size=256, learning_rate=1e-3, seed=0), [], 0.0
    for index in range(ROUNDS + 1):
        if index:
            total += timed(model.learn, ROUND, reset_num_timesteps=False)[1]
        rows.append((model.num_timesteps, env.violations, mean_return(shield, model)))
    print(
        f"controller, shield={shield}: {env.violations} violations in {model.num_timesteps} training steps; return "
        f"{rows[0][2]:.0f} before and {rows[-1][2]:.0f} after; {env.seconds / total:.1%} of the time in the environment"
    )
    return np.array(rows)


def main() -> None:
    scenario = Scenario(load_plant("lti"), controller="clf-cbf")
    train_attacker(scenario, steps=1, progress=False)
    attack, seconds = timed(train_attacker, scenario, progress=False)
    share = attack.kind.env.seconds / seconds
    verdict = "met" if share < 0.1 else "MISSED"
    print(f"attacker: {share:.1%} of {seconds:.1f} s in the environment (target 10%, {verdict})")

    figure, ((returns, violations),) = panels(1, 2, 4.6, 3.4)
    with one_thread():
        for shield, label in {"certified": "behind the shield", "none": "unshielded"}.items():
            steps, count, score = defender(shield).T
            returns.plot(steps / 1e3, score, label=label)
            violations.plot(steps / 1e3, count)
    baseline = mean_return("certified", "lqr")
    print(f"LQR behind the shield: return {baseline:.0f}")
    returns.axhline(baseline, color="black", ls=":", label="LQR behind the shield")
    returns.set(xlabel="training steps [thousands]", ylabel="mean return on fresh episodes")
    violations.set(xlabel="training steps [thousands]", ylabel="violations during training")
    returns.legend(frameon=False)
    print("wrote", plots.save(figure, OUT / "defender.png"))

    for env_id in ROBOTS:
        train_robot.main(env_id)


if __name__ == "__main__":
    main()
