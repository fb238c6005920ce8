"""The manual's examples, as they are printed."""

import re
import sys
from types import SimpleNamespace

import pytest
from recordings import write_recording
from support import QUICK, ROOT, result_of, succeeds


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_python_page(tmp_path):
    exec("\n".join(blocks("python.md", "python")), {"__name__": "manual"})
    assert (tmp_path / "agent.ckpt").exists()


def test_an_algorithm_from_outside_trains_on_the_pendulum_log(tmp_path, monkeypatch):
    exec(blocks("own-data.md", "python")[0].replace("range(200)", "range(3)"), {})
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

    del sys.modules["reform_pl.agents"].Agent.kinds["weighted.RewardWeighted"], sys.modules["weighted"]
    succeeds("evaluate", "run=run", "plugin=weighted", "episodes=1", "audit=true")
    succeeds("export", "run=run", "plugin=weighted")


def test_from_a_lerobot_recording_to_an_exported_policy(tmp_path):
    write_recording(tmp_path / "recording", "v3.0")
    small = [key for key in QUICK if key != "model=small"] + [
        "model.critic_dims=[8]",
        "data.image_size=8",
        "model.vision_steps=1",
    ]
    for line in "".join(blocks("lerobot.md", "sh")).splitlines():
        name, *arguments = line.removeprefix("python -m reform_pl.").split()
        succeeds(name, *arguments, *(small if name == "train" else []))
    exec(blocks("lerobot.md", "python")[0], scope := {})
    assert scope["action"].shape == (2,)
    assert (tmp_path / "runs" / "arm" / "policy.onnx").exists()


def test_wrapping_a_policy_that_takes_noise(tmp_path):
    write_recording(tmp_path / "recording", "v3.0")
    policy = SimpleNamespace(predict_action_chunk=lambda batch, noise: noise[..., :2])
    example = blocks("improving.md", "python")[0].replace("20000", "2").replace("**small", "**small, compile=False")
    exec(example, scope := {"policy": policy})
    assert scope["steered"].act(scope["data"].observations[0]).shape == (5, 2)


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name} links to {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], page.name
