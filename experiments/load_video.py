"""Time and peak memory of loading two 480 x 640 cameras at 30 Hz: python experiments/load_video.py MINUTES..."""

import json
import sys
import tempfile
from pathlib import Path

import av
import numpy as np
import pyarrow.parquet
from load_scaling import measure

from reform_pl.data.logs.cameras import DEFAULT_SIZE
from reform_pl.utils.processes import run_apart

RATE, FRAMES, SHAPE = 30, 1800, (480, 640, 3)
CAMERAS = ("observation.images.top", "observation.images.wrist")


def write_minute(path: Path) -> None:
    """A smooth texture that slides past."""
    texture = np.random.default_rng(0).integers(0, 256, (30, 40, 3), np.uint8).repeat(16, 0).repeat(16, 1)
    with av.open(str(path), "w") as container:
        stream = container.add_stream("h264", RATE, {"preset": "ultrafast"}, height=SHAPE[0], width=SHAPE[1])
        for number in range(FRAMES):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(np.roll(texture, number, 1), "rgb24")))
        container.mux(stream.encode())


def write_recording(folder: Path, video: Path, minutes: int) -> None:
    """As LeRobot 2.1. Each episode shows the same minute."""
    for name in ("meta", "data/chunk-000", *(f"videos/{camera}" for camera in CAMERAS)):
        (folder / name).mkdir(parents=True)
    frames = np.arange(FRAMES)
    joints = list(np.sin(frames[:, None] / 50 + np.arange(6)))
    for episode in range(minutes):
        columns = {"episode_index": [episode] * FRAMES, "frame_index": frames, "timestamp": frames / RATE}
        table = pyarrow.table(columns | {"observation.state": joints, "action": joints})
        pyarrow.parquet.write_table(table, folder / f"data/chunk-000/episode_{episode:06}.parquet")
        for camera in CAMERAS:
            (folder / f"videos/{camera}/{episode}.mp4").hardlink_to(video)
    features = {camera: {"dtype": "video", "shape": SHAPE} for camera in CAMERAS}
    info = {"codebase_version": "v2.1", "fps": RATE, "video_path": "videos/{video_key}/{episode_index}.mp4"}
    (folder / "meta/info.json").write_text(json.dumps(info | {"features": features, "chunks_size": 1000}))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        write_minute(video := Path(scratch, "minute.mp4"))
        for minutes in map(int, sys.argv[1:]):
            write_recording(folder := Path(scratch, str(minutes)), video, minutes)
            seconds, peak = run_apart(measure, folder)
            resized = minutes * FRAMES * len(CAMERAS) * np.prod(DEFAULT_SIZE) * SHAPE[2]
            print(f"{minutes} minutes: {seconds:.0f} s; frames {resized / 1e6:,.0f} MB, peak {peak / 1e6:,.0f} MB")
