"""Train PPO on convection, for docs/feedback.md. It needs the gym extra and stable-baselines3."""

import time

import gymnasium
import numpy as np
import torch
from stable_baselines3 import PPO

NAME, STARTS, STEPS, ROUNDS = "torchmix.gym:Convection-v0", 8, 8192, 4


def nusselt(act):
    """Describe the Nusselt number under the policy `act`, on the default grid and unseen starts."""
    envs = gymnasium.make_vec(NAME, STARTS)
    observations, info = envs.reset(options={"start": range(STARTS)})
    while "J" not in info:
        observations, *_, info = envs.step(act(observations))
    return f"Nu = {info['J'].mean():.3f}, from {info['J'].min():.3f} to {info['J'].max():.3f}"


def trained(observations):
    return agent.predict(observations, deterministic=True)[0]


torch.set_num_threads(1)
env = gymnasium.make(NAME, nx=16, ny=16)
agent, random = PPO("MlpPolicy", env, seed=0), np.random.default_rng(0)
shape = STARTS, *env.action_space.shape
print("no action:", nusselt(lambda _: np.zeros(shape)))
print("random actions:", nusselt(lambda _: random.uniform(-1, 1, shape)))
for _ in range(ROUNDS):
    agent.learn(STEPS, reset_num_timesteps=False)
    print(f"{agent.num_timesteps} actions, {time.process_time():.0f} s:", nusselt(trained))
