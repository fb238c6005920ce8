import json

import numpy as np
import ocbench
import pytest
from support import QUICK, refusal, result_of, succeeds

from reform_pl import UserError
from reform_pl.envs.ocbench.env import Expert
from reform_pl.envs.ocbench.suite import read_ocbench

SINGLE = "block-lite-single-task1-v0"
TRAIN = ["train", *QUICK, "env=ocbench", f"env.id={SINGLE}"]


def shard(path, lengths, **changes):
    """Observation i of the file is all i."""
    steps = sum(lengths)
    ends = np.isin(np.arange(steps), np.cumsum(lengths) - 1)
    columns = {"observations": np.arange(steps + len(lengths))[:, None] * np.ones(28), "observation_interval": 1}
    columns |= {"actions": np.zeros((steps, 7)), "rewards": 1.0 * ends, "masks": 1.0 - ends, "terminals": ends}
    np.savez(path, **{key: value for key, value in (columns | changes).items() if value is not None})
    return path


def test_no_step_leads_from_one_episode_into_the_next(tmp_path):
    data = read_ocbench(shard(tmp_path / "a.npz", [2, 1, 3]))
    assert data.observations[:, 0].tolist() == [0, 1, 3, 5, 6, 7]
    assert data.next_observations[:, 0].tolist() == [1, 2, 4, 6, 7, 8]
    assert data.masks.tolist() == [1, 0, 0, 1, 1, 0]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"observation_interval": 5}, "every 5 steps"),
        ({"masks": None}, "lacks masks"),
        ({"observations": np.zeros((3, 28))}, "one more observation"),
        ({"rewards": np.zeros(2)}, "lengths differ"),
    ],
)
def test_another_layout_is_refused(changes, cause, tmp_path):
    with pytest.raises(UserError, match=cause):
        read_ocbench(shard(tmp_path / "a.npz", [3], **changes))


def test_ocbench_reads_what_is_collected_and_a_run_finds_it(tmp_path, monkeypatch):
    monkeypatch.setenv("REFORM_PL_CACHE", str(tmp_path))
    succeeds("collect", "env=ocbench", "env.id=block-cpu-lite-single-task1-v0", "episodes=2", "workers=1")
    (path,) = tmp_path.rglob("*seed0.npz")
    theirs = ocbench.load_dataset(path)
    assert len(ocbench.get_episode_offsets(theirs)[0]) == 3 and theirs["rewards"].sum() == 2
    outcome = succeeds(*TRAIN, "data.episodes=2", "eval.episodes=1", "env.horizon=3", f"run_dir={tmp_path}/run")
    assert "Collecting" not in outcome.err
    result = result_of(tmp_path / "run")
    assert (result["env"], result["data"]["source"], result["eval"]["success"]) == (SINGLE[:-3], "collected", 0)
    assert result["data"]["transitions"] == len(theirs["actions"])


def test_an_episode_depends_on_its_seed_alone():
    expert = Expert(SINGLE)
    first, other, again = map(expert.episode, (1, 2, 1))
    np.testing.assert_equal(again, first)
    assert not np.array_equal(other["observations"][0], first["observations"][0])


def test_the_published_shards_are_downloaded_without_their_pickles(server, tmp_path):
    names = {"a.npz": [3, 4], "a-val.npz": [2], "b.npz": [5], "b-val.npz": [2]}
    server.files = {name: shard(tmp_path / name, lengths).read_bytes() for name, lengths in names.items()}
    listed = {f"lite/{SINGLE}/{name}": len(content) for name, content in server.files.items()}
    listed |= {f"lite/{SINGLE}/a-metadata.pkl": 1, "lite/block-lite-double-task1-v0/c.npz": 1}
    server.files["manifest.jsonl"] = "\n".join(json.dumps({"path": k, "bytes": v}) for k, v in listed.items()).encode()
    given = [*TRAIN, f"data.url={server.url}", f"data.dir={tmp_path}/cache", "data.source=official"]
    (folder := tmp_path / "cache" / "lite" / SINGLE).mkdir(parents=True)
    shard(folder / "mine.npz", [9])
    succeeds(*given, f"run_dir={tmp_path}/run")
    data = result_of(tmp_path / "run")["data"]
    assert (data["source"], data["transitions"]) == ("official", 12)
    assert server.requests == ["/manifest.jsonl", *(f"/lite/{SINGLE}/{name}.npz" for name in ("a", "b", "a-val"))]
    shard(folder / "b.npz", [6])
    assert "size of the published file" in refusal(*given, f"run_dir={tmp_path}/other")


def test_mistakes_are_named():
    assert SINGLE in refusal("train", "env=ocbench", "env.id=block-lite-singel-task1-v0")
    assert "names its task in the id" in refusal(*TRAIN, "task=2")
    assert "rows is for OGBench" in refusal("collect", "env=ocbench", f"env.id={SINGLE}", "rows=5")
