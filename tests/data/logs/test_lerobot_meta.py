"""meta/ against the files. Each message is checked by following it."""

import json
import shutil

import av
import numpy as np
import pytest
from recordings import TOP, arm, read_with, refusal_of, remedies, write_arm

from reform_pl import UserError, load_transitions

LENGTH = 6
SHADES = [20 + 60 * episode + 8 * np.arange(LENGTH) for episode in range(4)]
FROM, TO = (f"videos/{TOP}/{end}_timestamp" for end in ("from", "to"))


def filmed(folder, shades=SHADES, table=None, **more):
    return write_arm(folder, arm(4, LENGTH) if table is None else table, videos={TOP: shades}, **more)


def assert_shows(data, episodes):
    seen = data.cameras.frames[data.cameras.index].mean((1, 2, 3))
    np.testing.assert_allclose(seen, np.concatenate([SHADES[episode] for episode in episodes]), atol=3)


def shift(columns, episodes, frames):
    def edit(table):
        table.loc[episodes, columns] += frames / 30
        return table

    return edit


@pytest.mark.parametrize(
    ("arguments", "cause", "left"),
    [
        ({"shades": [SHADES[0][:-2], *SHADES[1:]]}, "Episode 0 has 6 rows, but .* has 4 frames between", [1, 2, 3]),
        ({"edit": shift([FROM, TO], [1], -2)}, "episodes 0 and 1 overlap", [2, 3]),
        ({"edit": shift([FROM, TO], [2, 3], 2 * LENGTH)}, "episode 2 .* from_timestamp of 0.400", [0, 1]),
        # Episode 2 then lies within the file, on the frames of episode 3.
        ({"edit": shift([FROM, TO], [2, 3], LENGTH)}, "episode 2 .* from_timestamp of 0.200", [0, 1]),
    ],
    ids=["short", "overlapping", "past the end", "shifted"],
)
def test_no_frame_comes_from_another_episode(arguments, cause, left, tmp_path):
    with pytest.raises(UserError, match=cause) as refused:
        load_transitions(filmed(tmp_path, **arguments))
    without_episodes, without_camera = remedies(str(refused.value))
    assert_shows(read_with(tmp_path, *without_episodes), left)
    assert read_with(tmp_path, *without_camera).episodes == 4


def test_an_end_that_is_the_time_of_the_last_frame(tmp_path):
    assert_shows(load_transitions(filmed(tmp_path, edit=shift([TO], [0, 1, 2, 3], -1))), range(4))


@pytest.mark.parametrize(
    "fault", [lambda shades: np.minimum(shades, shades[4]), np.zeros_like], ids=["frozen", "black"]
)
def test_a_camera_that_stands_still_while_the_arm_moves(fault, tmp_path):
    shades = [20 + 7 * np.arange(30) for _ in range(4)]
    assert load_transitions(filmed(tmp_path / "good", shades, arm())).episodes == 4
    shades[2] = fault(shades[2])
    message = refusal_of(path := filmed(tmp_path / "bad", shades, arm()))
    assert TOP in message and "episode 2" in message
    assert [read_with(path, *remedy).episodes for remedy in remedies(message)] == [3, 4, 4]


@pytest.mark.parametrize("clock", [lambda t: 1.3 * t, lambda t: 0.7 * t, lambda t: 1.7e9 + t])
def test_rows_stamped_by_a_wall_clock_get_their_frames_in_order(clock, tmp_path, caplog):
    table = arm(4, LENGTH)
    assert_shows(load_transitions(filmed(tmp_path, table=table.assign(timestamp=clock(table["timestamp"])))), range(4))
    assert caplog.text.count("wall clock") == 1


def test_a_longer_video_goes_by_the_timestamps_unless_they_keep_no_time(tmp_path):
    longer, table = [np.append(shades, [255] * 6) for shades in SHADES], arm(4, LENGTH)
    assert_shows(load_transitions(filmed(tmp_path / "steady", longer)), range(4))
    message = refusal_of(filmed(tmp_path / "slow", longer, table.assign(timestamp=1.3 * table["timestamp"])))
    assert "Episode 0 has 6 rows and 12 frames" in message and "timestamps" in message


def test_episodes_that_are_unlisted_missing_or_of_another_length(tmp_path, caplog):
    def edit(table):
        table.loc[0, "length"] = 31
        return table.drop(1)

    write_arm(tmp_path, arm(6), edit=edit)
    (tmp_path / "data/chunk-000/file-002.parquet").unlink()
    assert "does not list episode 1" in refusal_of(tmp_path, drop_episodes=[0])
    assert "episode 0 31 rows, where data/ has 30" in refusal_of(tmp_path, drop_episodes=[1])
    assert [read_with(tmp_path, *remedy).episodes for remedy in remedies(refusal_of(tmp_path))] == [4, 2]
    assert "episodes 4, 5" in caplog.text


def test_a_file_that_is_no_longer_listed_is_left_out(tmp_path, caplog):
    data = filmed(tmp_path) / "data" / "chunk-000"
    shutil.copy(data / "file-001.parquet", data / "file-007.parquet")
    assert_shows(load_transitions(tmp_path), range(4))
    assert "file-007.parquet is left out" in caplog.text


@pytest.mark.parametrize("is_listed", [True, False])
@pytest.mark.parametrize("kept", [0, 4, 900])
def test_the_whole_episodes_of_an_unfinished_recording_can_be_used(is_listed, kept, tmp_path):
    write_arm(tmp_path, arm(6), edit=lambda table: table.drop([] if is_listed else [4, 5]))
    last = tmp_path / "data/chunk-000/file-002.parquet"
    last.write_bytes(last.read_bytes()[:kept])
    assert "file-002.parquet is unfinished" in (message := refusal_of(tmp_path))
    assert (
        read_with(tmp_path, *remedies(message)[0]).checksum()
        == load_transitions(write_arm(tmp_path / "whole")).checksum()
    )


@pytest.mark.parametrize(
    "name", ["data/chunk-000/file-000.parquet", f"videos/{TOP}/chunk-000/file-001.mp4", "meta/info.json"]
)
def test_git_lfs_pointers_are_named(name, tmp_path):
    (filmed(tmp_path) / name).write_text("version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 9\n")
    assert f"{name} is only a Git LFS pointer" in refusal_of(tmp_path)
    assert "git lfs pull" in refusal_of(tmp_path / name)


def test_rlds_is_named(tmp_path):
    (tmp_path / "1.0.0").mkdir()
    (shard := tmp_path / "1.0.0" / "bridge-train.tfrecord-00000-of-00001").write_bytes(bytes(range(99)))
    assert all("is RLDS" in refusal_of(path) for path in (tmp_path, shard.parent, shard))


def test_split_features_keep_the_files_order(tmp_path):
    table = arm()
    actions = np.stack(table.pop("action"))
    table["action.joint"], table["action.gripper"] = list(actions[:, :2]), actions[:, 2]
    np.testing.assert_array_equal(load_transitions(write_arm(tmp_path, table), reward="end").actions, actions)


@pytest.mark.parametrize(("unit", "expected"), [("mm", [10, 3378, 10_000]), ("m", [0.01, 3.378, 10])])
def test_depth_in_a_video_comes_back_in_its_unit(unit, expected, tmp_path):
    """The middle code of LeRobot's logarithmic scale is sqrt(3.51 * 13.5) - 3.5 metres."""
    write_arm(tmp_path, arm(1, 3), videos={TOP: [[0, 0, 0]]})
    with av.open(str(tmp_path / f"videos/{TOP}/chunk-000/file-000.mp4"), "w", "nut") as container:
        stream = container.add_stream("ffv1", rate=30, width=32, height=24, pix_fmt="gray12le")
        for code in (0, 2046, 4095):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(np.full((24, 32), code, np.uint16), "gray12le")))
        container.mux(stream.encode())
    info = json.loads((file := tmp_path / "meta" / "info.json").read_text())
    info["features"][TOP] |= {"shape": [24, 32, 1], "info": (about := {"is_depth_map": True, "depth_unit": unit})}
    file.write_text(json.dumps(info))
    assert "does not say how that was coded" in refusal_of(tmp_path)
    about |= {"video.depth_min": 0.01, "video.depth_max": 10, "video.shift": 3.5, "video.use_log": True}
    file.write_text(json.dumps(info))
    np.testing.assert_allclose(load_transitions(tmp_path).cameras.frames[:, 0, 0, 0], expected, rtol=2e-3)
