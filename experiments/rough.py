"""Meta-World through a rougher camera: a table like a photograph, sensor noise and H.264.

python experiments/rough.py TASK FOLDER   writes the 25 demonstrations that data.source=collect would
"""

import sys
from pathlib import Path

import gymnasium
import numpy as np
from cameras import through_codec
from PIL import Image, ImageDraw

from reform_pl.envs.metaworld.env import HORIZON, MetaWorld
from reform_pl.envs.metaworld.suite import EPISODES, demonstration
from reform_pl.utils.seeding import derive_seed

NOISE, SIDE, LEAVES = 4, 256, 20_000


def dead_leaves() -> Image.Image:
    """Discs of many sizes that hide one another have a photograph's statistics (Lee, Mumford and Huang, 2001)."""
    rng = np.random.default_rng(0)
    pen = ImageDraw.Draw(picture := Image.new("RGB", (SIDE, SIDE), (125, 115, 100)))
    for radius in (2 / np.sqrt(rng.uniform(size=LEAVES))).clip(max=SIDE / 30):
        colour = np.array([125, 115, 100]) + rng.normal(0, 45) + rng.normal(0, 18, 3)
        pen.circle(rng.uniform(0, SIDE, 2).tolist(), radius, tuple(colour.clip(0, 255).astype(int)))
    return picture


class Rough(MetaWorld):
    def __init__(self, task: str, render_mode: str | None = None) -> None:
        super().__init__(task, render_mode=render_mode, degrees=60)
        model = self.world.model
        table = model.texture("T_table")
        width, height, first = int(table.width[0]), int(table.height[0]), int(table.adr[0])
        faces = np.tile(dead_leaves().resize((width, width)), (height // width, 1, 1))
        model.tex_data[first : first + faces.size] = faces.ravel()

    def draw(self, camera: str) -> np.ndarray:
        frame = super().draw(camera)
        return through_codec((frame + self.np_random.normal(0, NOISE, frame.shape)).clip(0, 255).astype(np.uint8))


gymnasium.register("Rough-v0", Rough, max_episode_steps=HORIZON, disable_env_checker=True)

if __name__ == "__main__":
    (folder := Path(sys.argv[2])).mkdir(parents=True, exist_ok=True)
    with Rough(sys.argv[1]) as env:
        for number in range(EPISODES):
            demonstration(env, derive_seed(0, "demonstration", number)).save(folder / f"{number:04}.npz")
