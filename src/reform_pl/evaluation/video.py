"""Episodes as moving pictures."""

import io
import tempfile
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import gymnasium
import numpy as np
from PIL import Image

from reform_pl.deploy.policy import Policy
from reform_pl.envs.simulator import Simulator
from reform_pl.evaluation.figures import marked
from reform_pl.evaluation.rollouts import Rollouts
from reform_pl.utils.errors import UserError, import_extra

VideoFormat = Literal["mp4", "gif"]
_DEFAULT_FPS = 20


@dataclass
class Film:
    frames: list[np.ndarray]  # Each [height, width, 3], uint8.
    fps: float

    def gif(self) -> bytes:
        first, *rest = map(Image.fromarray, self.frames)
        content = io.BytesIO()
        # Browsers slow down frames shorter than 20 ms.
        first.save(content, "GIF", save_all=True, append_images=rest, duration=max(20, 1000 / self.fps), loop=0)
        return content.getvalue()

    def mp4(self) -> bytes:
        ffmpeg = import_extra("imageio_ffmpeg", "video")
        height, width, _ = self.frames[0].shape
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "film.mp4")
            with closing(ffmpeg.write_frames(path, (width, height), fps=self.fps, macro_block_size=2)) as writer:
                writer.send(None)
                for frame in self.frames:
                    writer.send(np.ascontiguousarray(frame))
            return path.read_bytes()


def film(simulator: Simulator, policy: Policy, seed: int, episodes: int = 1) -> Film:
    """The first `episodes` of those that an evaluation with this seed plays, beside any keypoints."""
    result = Film([], _DEFAULT_FPS)

    def take_frame(pool: gymnasium.vector.VectorEnv, observations: np.ndarray) -> None:
        (frame,) = pool.render() or (None,)
        if frame is None:
            raise UserError("The environment draws no frames in render_mode rgb_array, so it cannot be filmed.")
        seen = marked(encoder, observations[0], len(frame)) if (encoder := policy.agent.preprocessor.encoder) else []
        result.frames.append(np.hstack([frame, *seen]))
        result.fps = pool.metadata.get("render_fps") or _DEFAULT_FPS

    try:
        with closing(Rollouts(replace(simulator, renders=True), episodes, envs=1)) as rollouts:
            rollouts.play(policy, seed, watch=take_frame)
    except gymnasium.error.DependencyNotInstalled as error:
        raise UserError(f"The environment cannot be filmed: {error}") from error
    return result
