"""Measurements of policies with cameras, each written as JSON beside its run.

python experiments/cameras.py disturbed RUN   success on Meta-World when the frames are not like the log's
python experiments/cameras.py error RUN       the mean error of its actions on held-out episodes
python experiments/cameras.py latency RUN     milliseconds for `act` on frames of 480 x 640
"""

import io
import sys
import timeit
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

import av
import gymnasium
import numpy as np
import torch

from reform_pl import Policy
from reform_pl.envs.metaworld.env import CAMERAS
from reform_pl.envs.simulator import Simulator
from reform_pl.evaluation.rollouts import Rollouts
from reform_pl.runs.folder import FORMAT_VERSION, provenance
from reform_pl.runs.stored import StoredRun
from reform_pl.storage.files import write_json

EPISODES, SHIFT = 50, 0.02


def through_codec(frame: np.ndarray) -> np.ndarray:
    """With LeRobot's CRF and subsampled colours, but as H.264, which is quick to start for a single frame."""
    with av.open(content := io.BytesIO(), "w", "mp4") as container:
        stream = container.add_stream("h264", 30, {"crf": "30"}, height=frame.shape[0], width=frame.shape[1])
        container.mux([*stream.encode(av.VideoFrame.from_ndarray(frame, "rgb24")), *stream.encode()])
    with av.open(io.BytesIO(content.getvalue())) as container:
        return next(container.decode()).to_ndarray(format="rgb24")


class Disturbance(gymnasium.Wrapper):
    """Each episode has its own direction: brighter or darker, and which way the camera has moved."""

    def __init__(self, env: gymnasium.Env, kind: str) -> None:
        super().__init__(env)
        world: Any = env.unwrapped
        self.kind, self.camera, self.draw = kind, world.world.model.camera(CAMERAS["corner"]), world.draw
        self.home, world.draw = self.camera.pos.copy(), self.disturbed

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        direction = np.random.default_rng(seed).normal(size=3)
        self.gain = 1 + 0.2 * np.sign(direction[0]) * (self.kind == "brightness")
        self.camera.pos = self.home + SHIFT * direction / np.linalg.norm(direction) * (self.kind == "moved")
        return super().reset(seed=seed, options=options)

    def disturbed(self, camera: str) -> np.ndarray:
        frame = self.draw(camera)
        return through_codec(frame) if self.kind == "codec" else (self.gain * frame).clip(0, 255).astype(np.uint8)


@dataclass(frozen=True)
class Disturbed(Simulator):
    kind: str = ""

    def _make(self) -> gymnasium.Env:
        return Disturbance(super()._make(), self.kind)


def disturbed(run: StoredRun) -> dict[str, float]:
    simulator = run.simulator()
    found = {}
    for kind in ("brightness", "moved", "codec"):
        with closing(Rollouts(Disturbed(**simulator.dump(), kind=kind), EPISODES, envs=1)) as rollouts:
            found[kind] = rollouts.score(Policy(run.agent), run.agent.options.seed)["success"]
    return found


def error(run: StoredRun) -> dict[str, float]:
    """Of a chunk's first action, in the log's units, beside that of repeating the action before."""
    held_out, policy = run.load_data()[1], Policy(run.agent)
    assert held_out
    steps = np.setdiff1d(np.arange(len(held_out)), held_out.episode_starts)
    chunks = [policy.act(held_out.select(some).observations, seed=0) for some in np.array_split(steps, 20)]
    guesses = {"policy": np.concatenate(chunks).reshape(len(steps), -1)[:, : held_out.action_dim]}
    guesses["repeating"] = held_out.actions[steps - 1]
    errors = {name: float(abs(guess - held_out.actions[steps]).mean()) for name, guess in guesses.items()}
    return errors | {"episodes": held_out.episodes}


def latency(run: StoredRun) -> dict[str, float]:
    policy, parts, rng = Policy(run.agent), run.agent.preprocessor.parts, np.random.default_rng(0)
    assert parts
    observation: dict[str, Any] = {name: np.zeros(size) for name, size in parts.vectors.items()}
    observation |= {name: rng.integers(0, 256, (480, 640, count), np.uint8) for name, count in parts.cameras.items()}
    return {"ms": 1000 * median(timeit.repeat(lambda: policy.act(observation), number=1, repeat=300))}


if __name__ == "__main__":
    torch.set_num_threads(1)
    name, folder = sys.argv[1], Path(sys.argv[2])
    print(found := {"disturbed": disturbed, "error": error, "latency": latency}[name](StoredRun(folder)))
    write_json(folder / f"{name}.json", {"format_version": FORMAT_VERSION, **found, **provenance()})
