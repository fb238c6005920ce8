"""Pictures of a policy: its episodes, its support audit and its keypoints."""

import io
import tempfile
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

import gymnasium
import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.figure import Figure
from PIL import Image, ImageDraw

from reform_pl.data.transitions import Transitions
from reform_pl.deploy.policy import Policy
from reform_pl.envs.simulator import Simulator
from reform_pl.evaluation.audit import FAR_QUANTILE, Audit
from reform_pl.evaluation.rollouts import Rollouts
from reform_pl.models.vision.encoder import Encoder
from reform_pl.utils.errors import UserError, import_extra
from reform_pl.utils.plotting import COLOURS, panels

_LINE: dict = {"color": COLOURS[1], "linestyle": "--", "linewidth": 1}
_HEIGHT, _MOMENTS = 192, 6
_DEFAULT_FPS = 20


def audit_figure(audit: Audit) -> Figure:
    figure, axes = panels(1 + (audit.q is not None) + (audit.noise_radius is not None), 3, 3.7, 2.9)
    remaining = iter(axes)

    panel = next(remaining)
    bins = np.histogram_bin_edges(np.append(audit.data_distance, audit.policy_distance), 40).tolist()
    panel.hist(audit.data_distance, bins, color="0.7", label="held-out data")
    panel.hist(audit.policy_distance, bins, color=COLOURS[0], alpha=0.65, label="policy")
    panel.axvline(audit.far, label=f"{FAR_QUANTILE:.0%} of the data", **_LINE)
    panel.set(title="Distance to the data's actions nearby", ylabel="States")

    if audit.q is not None:
        panel, finite = next(remaining), [bound for bound in audit.possible if np.isfinite(bound)]
        panel.hist(
            audit.q, np.histogram_bin_edges(np.append(audit.q, finite), 40).tolist(), color=COLOURS[0], alpha=0.65
        )
        panel.vlines(finite, 0, 1, transform=panel.get_xaxis_transform(), label="possible returns", **_LINE)
        panel.set(title="Q of the policy's actions")
        panel.locator_params(axis="x", nbins=5)

    if audit.noise_radius is not None and audit.noise_limit is not None:
        panel = next(remaining)
        panel.hist(
            audit.noise_radius,
            40,
            range=(0, max(audit.noise_limit, audit.noise_radius.max())),
            color=COLOURS[0],
            alpha=0.65,
        )
        panel.axvline(audit.noise_limit, label="longest in BC training", **_LINE)
        panel.set(title="Length of the steered noise")

    for panel in axes:
        panel.margins(y=0.35)
        panel.legend(frameon=True, edgecolor="none", framealpha=0.9)
    return figure


@torch.no_grad()
def marked(encoder: Encoder, observation: np.ndarray, height: int) -> list[np.ndarray]:
    """One observation -> each camera's picture [height, width, 3], uint8. A keypoint keeps its colour."""
    images = encoder.split(torch.as_tensor(observation[None]).to(encoder.mean))[1]
    pictures = []
    for frames, points in zip(encoder.views(images), encoder.keypoints(images)[0].numpy(force=True), strict=True):
        frame = frames[0, ..., np.arange(3) % frames.shape[-1]].numpy(force=True).astype(np.uint8)
        size = np.array([2 * round(height * frame.shape[1] / frame.shape[0] / 2), height])  # Even, for codecs.
        pen = ImageDraw.Draw(picture := Image.fromarray(frame).resize(size.tolist()))
        for number, centre in enumerate(size * (points + 1) / 2):
            colour = tuple(map(int, colormaps["tab20"](number, bytes=True)))
            pen.ellipse([*(centre - height / 60), *(centre + height / 60)], colour, "white")
        pictures.append(np.asarray(picture))
    return pictures


def keypoint_picture(encoder: Encoder, data: Transitions) -> bytes:
    """A PNG with a row for each camera, through the first episode."""
    moments = data.select(np.linspace(0, data.steps_left()[0] - 1, _MOMENTS).astype(int)).observations
    content = io.BytesIO()
    Image.fromarray(np.hstack([np.vstack(marked(encoder, one, _HEIGHT)) for one in moments])).save(content, "PNG")
    return content.getvalue()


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
