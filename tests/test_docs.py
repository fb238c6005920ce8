"""The manual's examples, as they are printed."""

import re
import shlex
import sys
import time
from types import SimpleNamespace

import chase
import numpy as np
import pytest
from arm import JOINTS, arm_log, pose, serving
from recordings import TOP, steering_example, write_recording
from support import QUICK, ROOT, agent_for, blocks, random_transitions, result_of, succeeds

from reform_pl import Policy, load_transitions
from reform_pl.deploy.exporting import export
from reform_pl.utils import ceilings


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    start = "python -m reform_pl."
    return [shlex.split(line.removeprefix(start), comments=True) for line in lines if line.startswith(start)]


def test_the_python_page(tmp_path):
    exec("\n".join(blocks("python.md", "python")), {"__name__": "manual"})
    assert (tmp_path / "agent.ckpt").exists()


def test_an_algorithm_from_outside_trains_on_the_pendulum_log(tmp_path, monkeypatch):
    exec(blocks("tutorial-robot.md", "python")[0].replace("range(200)", "range(3)"), {})
    (tmp_path / "weighted.py").write_text(blocks("python.md", "python")[-1].partition("\nagent = ")[0])
    (tmp_path / "my_conf" / "algo").mkdir(parents=True)
    (tmp_path / "my_conf" / "algo" / "weighted.yaml").write_text(blocks("python.md", "yaml")[0])
    monkeypatch.syspath_prepend(tmp_path)

    data = ["env=custom", "data.path=pendulum.csv", "env.id=Pendulum-v1"]
    succeeds("train", "-cd", "my_conf", "algo=weighted", *QUICK, *data, "run_dir=run")
    assert (result_of(tmp_path / "run")["algo"], result_of(tmp_path / "run")["data"]["transitions"]) == (
        "weighted",
        597,
    )

    del sys.modules["weighted"]
    succeeds("evaluate", "run=run", "plugin=weighted", "episodes=1", "audit=true")
    succeeds("export", "run=run", "plugin=weighted")


def test_the_tutorial_for_engineers(tmp_path):
    write_log, use_policy = blocks("tutorial-robot.md", "python")
    exec(write_log.replace("range(200)", "range(10)"), {})
    small = [key for key in QUICK if key != "model=small"]
    for name, *arguments in commands("tutorial-robot.md"):
        succeeds(name, *arguments, *(small if name == "train" else []))
    exec(use_policy, {})
    assert (tmp_path / "runs" / "pendulum" / "policy.onnx").exists()


@pytest.mark.parametrize("page", [path.name for path in sorted((ROOT / "docs").glob("*.md"))] + ["../README.md"])
def test_every_command_names_real_configs_and_keys(page):
    for name, *arguments in commands(page):
        # Hydra composes one job at a time, so a swept key gets its first value.
        first = [one if "[" in one else one.split(",")[0] for one in arguments if one != "-m"]
        first = [re.sub(r"=tag\(log", "=1e-3", one) for one in first]  # And a range, one of its values.
        succeeds(name, *(ROOT / one if one == "experiments" else one for one in first), "--cfg", "job")


def test_from_a_lerobot_recording_to_an_exported_policy(tmp_path):
    write_recording(tmp_path / "recording", "v3.0")
    small = [key for key in QUICK if key != "model=small"] + [
        "model.critic_dims=[8]",
        "data.image_size=8",
        "model.vision_steps=1",
    ]
    for name, *arguments in commands("recordings.md")[:4]:
        succeeds(name, *arguments, *(small if name == "train" else []))
    exec(blocks("recordings.md", "python")[0], scope := {})
    assert scope["actions"].shape[-1] == 2
    assert (tmp_path / "runs" / "arm" / "policy.onnx").exists()


def test_wrapping_a_policy_like_lerobots(tmp_path):
    """test_lerobot.py gives this example the real one."""

    def predict_action_chunk(batch, noise):
        assert batch["observation.state"].shape == (len(noise), 2, 2)
        assert batch[TOP].shape == (len(noise), 2, 3, 24, 32) and 0 < batch[TOP].max() <= 1
        return noise[:, :8]

    cameras = {TOP: SimpleNamespace(shape=(3, 24, 32))}
    config = {"image_features": cameras, "input_features": ["observation.state", TOP], "n_obs_steps": 2, "horizon": 16}
    policy = SimpleNamespace(config=SimpleNamespace(**config, device="cpu"), predict_action_chunk=predict_action_chunk)
    write_recording(tmp_path / "recording", "v3.0")
    exec(steering_example(), scope := {"policy": policy, "before": dict, "after": lambda actions: actions})
    assert scope["steered"].act(scope["data"].observations[0]).shape == (5, 2)


@pytest.mark.parametrize(
    ("algo", "options", "with_cameras"),
    [("ifql", ["algo.source=ball", "algo.chunk=5"], False), ("reform-cube", [], False), ("bc", [], True)],
)
def test_the_onnx_example(algo, options, with_cameras, tmp_path):
    data = load_transitions(chase.demonstrations(2), image_size=8) if with_cameras else random_transitions()
    agent = agent_for(algo, data, *options).requires_grad_(False)
    (tmp_path / "policy.onnx").write_bytes(export(agent, "onnx", {})[0])
    exec(blocks("evaluation.md", "python")[0], scope := {})
    given = {"observation": [0, 0], "images": np.zeros((8, 8, 6))} if with_cameras else {"observation": [0, 0, 0]}
    assert scope["act"](**given).shape == Policy(agent).act(data.observations[0]).shape

    drawn = np.concatenate([scope["draw_noise"](**scope["about"]["noise"]) for _ in range(3000)])
    lengths = [np.linalg.norm(one, axis=-1).ravel() for one in (drawn, Policy(agent).draw_noise(3000, seed=0))]
    np.testing.assert_allclose(*(np.quantile(one, [0.25, 0.5, 0.75]) for one in lengths), rtol=0.15)


def test_from_a_run_to_a_moving_robot(tmp_path):
    np.savez("demos.npz", **arm_log())
    small = [key for key in QUICK if key != "model=small"] + ["model.critic_dims=[8]"]
    data = ["experiment=cpu", "env=custom", "data.reward=end"]
    succeeds("train", *data, "data.path=demos.npz", "run_dir=runs/arm", *small)
    serve, train = (one[1:] for one in commands("robot.md")[:2])

    class Robot:
        def __init__(self):
            self.joints, self.sent = pose(), []

        def observe(self):
            return self.joints

        def send(self, action):
            self.joints = dict(zip(JOINTS, action, strict=True))
            self.sent.append(action)

        def is_done(self):
            return len(self.sent) == 10

        succeeded = is_done

    client, _, local = blocks("robot.md", "python")
    with serving(serve[0].removeprefix("run="), *serve[1:]) as (process, url):
        exec(client.replace('"ws://127.0.0.1:8000"', f"{url!r}, timeout=20"), {"robot": (served := Robot())})
        time.sleep(0.5)
        process.terminate()
        process.join()
    exec(local, {"robot": (beside := Robot())})
    assert abs(np.diff([served.sent, beside.sent], axis=1)[..., 0]).max() < 0.101
    succeeds("train", *(one.replace("[demos,", "[demos.npz,") for one in train), *small)
    assert result_of(tmp_path / "runs" / "arm2")["data"]["transitions"] == 480 + 10


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", ROOT / "CHANGELOG.md", *(ROOT / "docs").glob("*.md")]:
        links = re.findall(r'(?:\]\(|src=")(?!http)([^)#"]*)#?([^)"]*)', page.read_text(encoding="utf-8"))
        for target, anchor in links:
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name} links to {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], page.name


def test_the_stated_limits_are_the_real_ones():
    page = (ROOT / "docs" / "checks.md").read_text(encoding="utf-8")
    stated = [int(number.replace(",", "")) for number in re.findall(r"\| ([\d,]+) \|$", page, re.MULTILINE)]
    real = [value for name, value in vars(ceilings).items() if re.fullmatch("[A-Z][A-Z_]+", name)]
    assert sorted([*stated, 256 << 20]) == sorted(real)
