import json

import gymnasium
import h5py
import minari
import numpy as np
import pytest
from gymnasium import spaces
from minari.data_collector import EpisodeBuffer
from support import QUICK, checkpoint_of, refusal, result_of, succeeds

from reform_pl import UserError, load_policy, load_transitions
from reform_pl.data.env_specs import make_by_id
from reform_pl.envs.simulator import Simulator

pytestmark = pytest.mark.filterwarnings("ignore:.*is set to None")


@pytest.fixture
def record(tmp_path, monkeypatch):
    """Two five-step episodes of an environment, as a Minari dataset."""
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "minari"))

    def record(env_id):
        env, episodes = make_by_id(env_id, max_episode_steps=5), []
        for seed in range(2):
            env.action_space.seed(seed)
            first, actions = env.reset(seed=seed)[0], [env.action_space.sample() for _ in range(5)]
            following, rewards, *_ = zip(*map(env.step, actions), strict=True)
            observations = [first, *following]
            if isinstance(env.observation_space, spaces.Dict):
                observations = {key: np.array([entry[key] for entry in observations]) for key in first}
            last = np.arange(5) == 4
            flags = {"terminations": list(last & (seed == 0)), "truncations": list(last & (seed == 1))}
            episodes.append(EpisodeBuffer(observations=observations, actions=actions, rewards=list(rewards), **flags))
        minari.create_dataset_from_buffers("mine/test-v0", episodes, env=env)
        return tmp_path / "minari" / "mine" / "test-v0", episodes

    return record


def test_the_real_door_dataset_trains_and_evaluates(real_data, tmp_path):
    folder = real_data / "minari" / "D4RL" / "door" / "human-v2"
    succeeds("train", *QUICK, "env=minari", f"data.path={folder}", "eval.episodes=1", f"run_dir={tmp_path}")
    result = result_of(tmp_path)
    assert (result["env"], result["data"]["transitions"], result["eval"]["episodes"]) == ("D4RL/door/human-v2", 6729, 1)
    assert "d4rl_score" not in result["eval"]
    with h5py.File(folder / "data" / "main_data.hdf5", locking=False) as file:
        first = file["episode_0/observations"][...].astype(np.float32)
    np.testing.assert_array_equal(load_transitions(folder).next_observations[: len(first) - 1], first[1:])


def test_dict_observations_are_joined_alike_in_training_and_acting(record, tmp_path):
    folder, episodes = record("PointMaze_UMaze-v3")
    data, entries = load_transitions(folder), episodes[0].observations
    joined = np.hstack([entries["achieved_goal"], entries["desired_goal"], entries["observation"]]).astype(np.float32)
    np.testing.assert_array_equal(data.observations[:5], joined[:-1])
    assert data.masks.tolist() == [1] * 4 + [0] + [1] * 5
    assert np.flatnonzero(data.episode_ends).tolist() == [4, 9]

    spec = json.loads((folder / "data" / "metadata.json").read_text())["env_spec"]
    np.testing.assert_array_equal(Simulator("recorded", spec).make().reset(seed=0)[0], joined[0])

    succeeds(
        "train", *QUICK, "env=minari", "env.id=mine/test-v0", "algo=bc", "eval.episodes=1", f"run_dir={tmp_path}/run"
    )
    assert result_of(tmp_path / "run")["data"]["source"] == "file"
    policy = load_policy(tmp_path / "run")
    np.testing.assert_array_equal(policy.act(entries, seed=0), policy.act(joined, seed=0))
    np.testing.assert_array_equal(policy.act({k: v[0] for k, v in entries.items()}, seed=0), policy.act(joined[0], 0))


def test_a_dataset_collected_as_one_endless_episode_is_evaluated_with_its_evaluation_horizon(record, tmp_path):
    folder, _ = record("PointMaze_UMaze-v3")
    path = folder / "data" / "metadata.json"
    metadata = json.loads(path.read_text()) | {"dataset_id": "D4RL/pointmaze/umaze-v2", "eval_env_spec": None}
    spec = json.loads(metadata["env_spec"])
    metadata["env_spec"] = json.dumps(spec | {"max_episode_steps": 1e6})
    path.write_text(json.dumps(metadata))
    arguments = ["train", *QUICK, "env=minari", f"data.path={folder}", "eval.episodes=1", f"run_dir={tmp_path}/run"]
    assert "env.horizon" in refusal(*arguments)

    mirrored = {"max_episode_steps": 7.0, "kwargs": {"maze_map": "mirrored"}}
    path.write_text(json.dumps(metadata | {"eval_env_spec": json.dumps(spec | mirrored)}))
    succeeds(*arguments)
    env = Simulator(**checkpoint_of(tmp_path / "run")["run"]["simulator"]).make()
    env.reset(seed=0)
    assert [env.step(np.zeros(2))[3] for _ in range(7)] == [False] * 6 + [True]


def test_code_that_a_dataset_names_is_not_imported(record, tmp_path, monkeypatch):
    folder, _ = record("Pendulum-v1")
    (tmp_path / "named_by_data.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    monkeypatch.syspath_prepend(tmp_path)
    path = folder / "data" / "metadata.json"
    path.write_text(path.read_text().replace(gymnasium.spec("Pendulum-v1").entry_point, "named_by_data:Env"))
    arguments = ["train", *QUICK, "env=minari", f"data.path={folder}", f"run_dir={tmp_path}/run"]

    assert "named_by_data:Env" in refusal(*arguments, "eval.episodes=1")
    succeeds(*arguments)
    assert not (tmp_path / "ran").exists()


def test_discrete_actions(record):
    with pytest.raises(UserError, match="discrete"):
        load_transitions(record("CartPole-v1")[0])


def test_a_truncated_dataset(record):
    folder, _ = record("Pendulum-v1")
    file = folder / "data" / "main_data.hdf5"
    file.write_bytes(file.read_bytes()[:2000])
    with pytest.raises(UserError, match="truncated"):
        load_transitions(folder)


def test_a_dataset_that_is_not_there(tmp_path):
    assert "REFORM_PL_OFFLINE" in refusal(
        "train", *QUICK, "env=minari", "env.id=a/b-v0", f"data.dir={tmp_path}", f"run_dir={tmp_path}"
    )
    assert "env.id=" in refusal("train", *QUICK, "env=minari")
