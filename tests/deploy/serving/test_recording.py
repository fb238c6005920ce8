import shutil
import time

import chase
import numpy as np
import pytest
from arm import arm_log, pose, serving
from support import QUICK, ROOT, agent_for, flat_log, result_of, succeeds

from reform_pl import Client, Policy, SafePolicy, UserError, load_policy, load_transitions
from reform_pl.deploy.serving.recorder import Recorder, recording
from reform_pl.deploy.serving.session import Session
from reform_pl.deploy.serving.starting import blank_observation, description, recorded_layout
from reform_pl.deploy.serving.wire import packed, unpacked

STORED = ROOT / "tests" / "stored"


def play(policy, folder, messages, **options):
    safe = SafePolicy(policy, **options)
    with recording(folder, recorded_layout(safe)) as recorder:
        session = Session(safe, 0, 60, recorder)
        return [session.answer(unpacked(packed(message))) for message in messages]


@pytest.mark.parametrize("checkpoint", sorted(str(path.relative_to(STORED)) for path in STORED.rglob("*.ckpt")))
def test_every_stored_run_is_served_and_recorded_as_its_first_message_says(checkpoint, tmp_path):
    policy = load_policy(STORED / checkpoint)
    lenient = {"max_step": np.inf, "tolerance": None}
    about = description(SafePolicy(policy, **lenient))
    answers = play(policy, tmp_path, [blank_observation(about)] * 3, **lenient)
    assert answers[0]["actions"].shape == (about["chunk"], len(about["action_low"]))
    size = policy.agent.preprocessor.parts and policy.agent.preprocessor.parts.size
    data = load_transitions(tmp_path, image_size=size, action_low=-99, action_high=99)
    assert (data.actions == np.concatenate([answer["actions"] for answer in answers[:2]])).all()
    assert data.observation_shape[:-1] == policy.agent.preprocessor.observation_shape[:-1]


def test_a_day_on_the_robot_trains_with_the_first_log_though_the_server_was_killed(arm_run, tmp_path):
    with serving(arm_run, f"record={tmp_path}/day") as (process, url), Client(url, timeout=20) as client:
        commands = [client.act(pose(tick / 20)) for tick in range(31)]
        time.sleep(1)
        process.kill()
        with pytest.raises(ConnectionError, match="Stop the robot"):
            [client.act(pose()) for _ in range(10)]
    data = load_transitions(tmp_path / "day")
    assert (data.actions == commands[:-1]).all() and data.schema.rate == 30

    both = f"data.path=[{arm_run.parent}/log.npz,{tmp_path}/day]"
    options = ["env=custom", both, "data.reward=end", "algo=ifql", "algo.chunk=5", f"init={arm_run}"]
    succeeds("train", *QUICK, *options, f"run_dir={tmp_path}/next")
    assert result_of(tmp_path / "next")["data"]["transitions"] == 480 + 30


def test_a_file_that_is_cut_anywhere_keeps_its_whole_writes(arm_run, tmp_path):
    safe = SafePolicy(load_policy(arm_run))
    session, sizes = Session(safe, 0, 60, recorder := Recorder(tmp_path, recorded_layout(safe))), []
    session.answer(pose())
    for _ in range(3):
        session.answer(pose())
        recorder.write()
        sizes.append((path := tmp_path / "episode_000000.arrows").stat().st_size)
    content = path.read_bytes()
    for size in [*range(sizes[0], sizes[-1], 61), *sizes]:
        path.write_bytes(content[:size])
        assert len(load_transitions(tmp_path)) == 5 * sum(size >= whole for whole in sizes)
    path.write_bytes(content[: sizes[0] + 8] + bytes(64) + content[sizes[0] + 72 :])
    with pytest.raises(UserError, match="damaged"):
        load_transitions(tmp_path)


def test_one_observation_a_chunk_is_held_with_one_warning(arm_run, tmp_path, caplog):
    episode = [pose(0.1), pose(0.2) | {"reward": 3}, pose(0.3) | {"reward": 4, "done": True, "success": True}]
    play(load_policy(arm_run), tmp_path, episode), play(load_policy(arm_run), tmp_path, episode)
    data = load_transitions(tmp_path)
    np.testing.assert_allclose(data.observations[:, 0], 2 * (5 * [0.1] + 5 * [0.2]))
    assert data.rewards.tolist() == 2 * [0, 0, 0, 0, 3, 0, 0, 0, 0, 4] and (data.masks == ~data.episode_ends).all()
    assert caplog.text.count("one observation for each chunk") == 1


def test_cameras_come_back_as_the_policy_saw_them(tmp_path):
    log = chase.demonstrations(2)
    policy = Policy(agent_for("bc", load_transitions(log, image_size=16)))
    seen = [chase.observation(np.full(2, step / 10), np.zeros(2), side=64) for step in range(4)]
    seen = [{"hand": one["hand"], **one["images"]} for one in seen]
    play(policy, tmp_path / "day", seen)
    np.savez(tmp_path / "log.npz", **log)
    data = load_transitions([tmp_path / "log.npz", tmp_path / "day"], image_size=16, reward="end")
    assert (data.observations[-3:] == [policy.prepared(one).numpy() for one in seen[:3]]).all()


def test_columns_that_the_user_had_to_name(tmp_path):
    log = flat_log()
    np.savez(tmp_path / "log.npz", q=log["observations"], torque=log["actions"], score=log["rewards"])
    columns = {"observations": "q", "actions": "torque", "rewards": "score"}
    policy = Policy(agent_for("bc", first := load_transitions(tmp_path / "log.npz", columns=columns)))
    play(policy, tmp_path / "day", [{"q": one, "reward": 1} for one in log["observations"][:5]])
    assert len(load_transitions(tmp_path / "day")) == 4
    assert len(load_transitions([tmp_path / "log.npz", tmp_path / "day"], columns=columns)) == len(first) + 4


def test_a_disk_that_fails_stops_the_recording_and_not_the_robot(arm_run, tmp_path):
    safe = SafePolicy(load_policy(arm_run))
    session = Session(safe, 0, 60, recorder := Recorder(tmp_path / "day", recorded_layout(safe)))
    session.answer(pose()), session.answer(pose()), recorder.write()
    shutil.rmtree(tmp_path / "day")
    session.answer(pose()), recorder.write()
    assert session.answer(pose())["warnings"][0].startswith("Recording has stopped")
    assert list(session.answer(pose())) == ["actions", "server_timing"]


def test_a_folder_is_for_one_server_and_one_kind_of_log(arm_run, tmp_path):
    policy, log = load_policy(arm_run), arm_log()
    play(policy, tmp_path, [pose(), pose()])
    with recording(tmp_path, recorded_layout(SafePolicy(policy))), pytest.raises(UserError, match="Another server"):
        play(policy, tmp_path, [])
    del log["obs_grip"]
    with pytest.raises(UserError, match="other observations or actions"):
        play(Policy(agent_for("bc", load_transitions(log))), tmp_path, [])
