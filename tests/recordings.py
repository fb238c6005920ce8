"""Small LeRobot datasets, with cameras."""

import io
import json
from fractions import Fraction

import av
import numpy as np
import pandas as pd
from PIL import Image

LENGTHS = (5, 7, 6)
EPISODE = np.repeat(np.arange(3), LENGTHS)
FRAME = np.concatenate([np.arange(length) for length in LENGTHS])
SHADE = 20 + 12 * np.arange(len(FRAME))  # Of each row's images, and in its state.
TOP, WRIST = "observation.images.top", "observation.images.wrist"


def images(shades, shape):
    return np.stack([np.full(shape, shade, np.uint8) for shade in shades])


def write_video(path, shades):
    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(str(path), "w") as container:
        stream = container.add_stream("mpeg4", rate=10, width=32, height=24, options={"g": "4", "qmax": "2"})
        for number, image in enumerate(images(shades, (24, 32, 3))):
            frame = av.VideoFrame.from_ndarray(image, "rgb24")
            frame.pts, frame.time_base = number, Fraction(1, 10)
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
