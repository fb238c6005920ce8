"""Small LeRobot datasets, with cameras."""

import io
import json
import re
import shlex
from fractions import Fraction

import av
import numpy as np
import pandas as pd
import pytest
from PIL import Image
from support import blocks, settings_for

from reform_pl import UserError, load_transitions
from reform_pl.envs.custom import read_own_log

LENGTHS = (5, 7, 6)
EPISODE = np.repeat(np.arange(3), LENGTHS)
FRAME = np.concatenate([np.arange(length) for length in LENGTHS])
SHADE = 20 + 12 * np.arange(len(FRAME))  # Of each row's images, and in its state.
TOP, WRIST = "observation.images.top", "observation.images.wrist"


def images(shades, shape):
    return np.stack([np.full(shape, shade, np.uint8) for shade in shades])


def write_video(path, shades, rate=10):
    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(str(path), "w") as container:
        stream = container.add_stream("mpeg4", rate=rate, width=32, height=24, options={"g": "4", "qmax": "2"})
        for number, image in enumerate(images(shades, (24, 32, 3))):
            frame = av.VideoFrame.from_ndarray(image, "rgb24")
            frame.pts, frame.time_base = number, Fraction(1, rate)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())


def png(image):
    content = io.BytesIO()
    Image.fromarray(image).save(content, "PNG")
    return {"bytes": content.getvalue(), "path": None}


def write_recording(folder, version):
    """With one camera as video, and one embedded in the table."""
    table = pd.DataFrame({"episode_index": EPISODE, "frame_index": FRAME, "timestamp": np.float32(FRAME / 10)})
    table["observation.state"] = np.column_stack([SHADE, FRAME]).astype(np.float32).tolist()
    table["action"] = np.column_stack([SHADE / 7, -SHADE / 9]).tolist()
    table[WRIST] = list(map(png, images(SHADE, (10, 12, 3))))
    features = {TOP: {"dtype": "video", "shape": [24, 32, 3]}, WRIST: {"dtype": "image", "shape": [3, 10, 12]}}
    info = {"codebase_version": version, "fps": 10, "chunks_size": 2, "features": features}
    for name in ("meta/episodes/chunk-000", "data/chunk-000"):
        (folder / name).mkdir(parents=True)
    if version == "v3.0":
        info["video_path"] = "videos/{video_key}/chunk-{chunk_index:03d}/file-{file_index:03d}.mp4"
        table.to_parquet(folder / "data/chunk-000/file-000.parquet")
        places = {"chunk_index": 0, "file_index": [0, 0, 1], "from_timestamp": [0, 0.5, 0]}
        episodes = pd.DataFrame({"episode_index": range(3)} | {f"videos/{TOP}/{k}": v for k, v in places.items()})
        episodes.to_parquet(folder / "meta/episodes/chunk-000/file-000.parquet")
        for number, shades in enumerate(np.split(SHADE, [12])):
            write_video(folder / f"videos/{TOP}/chunk-000/file-{number:03}.mp4", shades)
    else:
        info["video_path"] = "videos/chunk-{episode_chunk:03d}/{video_key}/episode_{episode_index:06d}.mp4"
        for number, rows in table.groupby("episode_index"):
            rows.to_parquet(folder / f"data/chunk-000/episode_{number:06}.parquet")
            write_video(folder / f"videos/chunk-{number // 2:03}/{TOP}/episode_{number:06}.mp4", SHADE[rows.index])
    (folder / "meta" / "info.json").write_text(json.dumps(info))
    return folder


JOINTS = ["pan", "lift", "elbow"]


def arm(episodes=4, length=30, rate=30):
    """A table of smooth motions, in degrees, whose actions lead their states."""
    episode, frame = np.divmod(np.arange(episodes * length), length)
    state = 30 * np.sin(frame[:, None] / 9 + episode[:, None] + [0, 1, 2]) + [-40, 0, 40]
    columns = {"observation.state": state, "action": state + np.array([1.5, 2.5, 3.5])}
    table = pd.DataFrame({key: list(values.astype(np.float32)) for key, values in columns.items()})
    return table.assign(episode_index=episode, frame_index=frame, timestamp=np.float32(frame / rate), task_index=0)


def write_arm(folder, table=None, names=JOINTS, tasks=("pick",), rate=30, videos=None, edit=lambda table: table):
    """As LeRobot 3.0, two episodes to a file. `videos` has each camera's shades by episode; `edit` changes meta/."""
    table = arm(rate=rate) if table is None else table
    features = {key: {"dtype": "float32", "names": names} for key in table if key.startswith(("observation", "action"))}
    episodes = table.groupby("episode_index").size().rename("length").reset_index()
    episodes = episodes.assign(**{"data/chunk_index": 0, "data/file_index": episodes["episode_index"] // 2})
    for name in ("meta/episodes/chunk-000", "data/chunk-000"):
        (folder / name).mkdir(parents=True)
    for number, rows in table.groupby(table["episode_index"] // 2):
        rows.to_parquet(folder / f"data/chunk-000/file-{number:03}.parquet", index=False)
    for camera, shades in (videos or {}).items():
        features[camera] = {"dtype": "video", "shape": [24, 32, 3]}
        seconds = pd.Series([len(one) / rate for one in shades])
        stops = seconds.groupby(seconds.index // 2).cumsum()
        places = {"chunk_index": 0, "file_index": seconds.index // 2, "from_timestamp": stops - seconds}
        episodes = episodes.assign(**{f"videos/{camera}/{k}": v for k, v in (places | {"to_timestamp": stops}).items()})
        for number in range(0, len(shades), 2):
            path = folder / f"videos/{camera}/chunk-000/file-{number // 2:03}.mp4"
            write_video(path, np.concatenate(shades[number : number + 2]), rate)
    edit(episodes).to_parquet(folder / "meta/episodes/chunk-000/file-000.parquet")
    pd.DataFrame({"task_index": range(len(tasks))}, index=list(tasks)).to_parquet(folder / "meta/tasks.parquet")
    paths = {
        "data_path": "data/chunk-{chunk_index:03d}/file-{file_index:03d}.parquet",
        "video_path": "videos/{video_key}/chunk-{chunk_index:03d}/file-{file_index:03d}.mp4",
    }
    info = {"codebase_version": "v3.0", "fps": rate, "features": features, **paths}
    (folder / "meta" / "info.json").write_text(json.dumps(info))
    return folder


def remedies(message):
    """Each data.* setting that a message ends a line with, as a shell would pass it on."""
    tails = [line[found.start(1) :] for line in message.splitlines() if (found := re.search(r": ('?data\.\S+=)", line))]
    return [shlex.split(tail) for tail in tails]


def refusal_of(source, **options):
    with pytest.raises(UserError) as refused:
        load_transitions(source, **options)
    return str(refused.value)


def read_with(path, *settings):
    """As `train` reads it with these settings on its command line."""
    return read_own_log(settings_for("env=custom", f"data.path={path}", *settings).data).transitions


def steering_example():
    """The manual's, for a recording of these, at a test's size."""
    example = blocks("improving.md", "python")[1].replace("20000", "2").replace("image_size=96", "image_size=8")
    return example.replace("**small", "**small, compile=False").replace("Module(data)", "Module(data, batch_size=4)")
