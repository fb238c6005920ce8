import functools
from dataclasses import replace

import numpy as np
import pytest
import shelf
import torch
from support import (
    DISTINCT,
    QUICK,
    agent_for,
    assert_identical,
    checkpoint_of,
    inputs_for,
    random_transitions,
    refusal,
    succeeds,
)

from reform_pl import Policy, load_policy, load_transitions
from reform_pl.agents import worlds
from reform_pl.agents.plan.survey import survey
from reform_pl.data.returns import returns_over
from reform_pl.data.sampling import Sampler
from reform_pl.models.codes import Codes
from reform_pl.utils.errors import UserError

SKILLS = ["algo.skills=20", "model.bc_steps=50"]


@functools.cache
def played():
    return load_transitions(shelf.play())


@functools.cache
def skilled():
    sizes = ["model.hidden_dims=[64,64]", "model.bc_steps=1500", "model.lr=5e-3", "algo.chunk=3"]
    agent = agent_for("reform", played(), "algo.skills=20", *sizes)
    agent.skills.fit(played(), None, 0, torch.device("cpu"))
    return agent


@pytest.mark.parametrize("discount", [0.9, 1])
def test_returns_are_those_of_waiting_and_then_taking_the_steps(discount):
    rng, data = np.random.default_rng(0), random_transitions()
    data = replace(data, masks=(rng.random(len(data)) > 0.1).astype(np.float32))
    steps, expected = rng.integers(1, data.steps_left() + 1), []
    for row, count in enumerate(steps):
        total, onward = 0, 1
        for one in [row] * max(0, 5 - count) + list(range(row, row + count)):
            total, onward = total + onward * data.rewards[one], onward * discount * data.masks[one]
        expected.append([total, onward / discount])
    np.testing.assert_allclose(np.transpose(returns_over(data, steps, discount, 5)), expected, atol=1e-5)


def test_steps_are_drawn_in_proportion_to_their_weights():
    data = replace(random_transitions(1, 4), rewards=np.arange(4, dtype=np.float32), weights=np.array([1, 0.1, 6, 2.9]))
    drawn = Sampler(data, torch.device("cpu")).sample(40_000, torch.Generator().manual_seed(0)).rewards
    assert (drawn.long().bincount() / 40_000).tolist() == pytest.approx([0.1, 0.01, 0.6, 0.29], abs=0.006)


def test_a_code_keeps_the_part_that_changes_most_and_ends_where_that_has_rested():
    codes, places = Codes([2, 1], roams=False), torch.zeros(400, 3)
    changes = torch.zeros(400, 3)
    changes[:200, :2], changes[200:, 2] = torch.linspace(-1, 1, 200)[:, None], torch.tensor([-2, 2]).repeat(100)
    codes.measure(places, changes)
    given = torch.tensor([[0.5, -0.5, 0.25], [0.5, -0.5, -0.375]], requires_grad=True)
    (kept := codes(given, places[:2])).sum().backward()
    torch.testing.assert_close(kept, torch.tensor([[0.5, -0.5, 0], [0, 0, -1]]), atol=0.02, rtol=0)
    assert given.grad.tolist() == [[1, 1, 0], [0, 0, 1]]


def test_a_code_says_where_the_next_event_ends_however_long_the_wait():
    data = played()
    stage = agent_for("reform", data, *SKILLS).skills
    learned, locked = stage.applied(data), stage.entries.index(4)
    assert sorted(stage.entries) == [2, 3, 4]
    change = learned.next_observations - learned.observations
    errors = abs(learned.actions * stage.codes.reach.numpy() - change)
    assert errors[(learned.actions != 0) & (abs(learned.actions) < 1)].max() < 1e-5
    assert np.mean(errors.max(1) < 0.3) > 0.97  # In the rest a second part moves too.
    assert (np.count_nonzero(learned.actions, axis=1) <= 1).all()
    assert np.average(abs(change).max(1) > 0.1, weights=learned.weights) > 0.9
    # On the way to the switch the code stays the same, and counts for more the nearer that is.
    flips = np.flatnonzero(data.observations[:, 4] != data.next_observations[:, 4])
    flips = flips[flips % 500 > 5]
    assert np.mean(abs(learned.actions[flips - 5, locked]) == 1) > 0.75  # Unless a box was only just put down.
    assert np.median(learned.weights[flips - 5] / learned.weights[flips]) < 1


def test_withdrawing_from_a_part_is_learned_in_full_and_for_any_other_part():
    data = played()
    stage = agent_for("reform", data, *SKILLS).skills
    own, locked = stage._changes(data), stage.entries.index(4)
    taught = stage._to_learn(data, torch.Generator().manual_seed(0))
    flips = np.flatnonzero((data.observations[:, 4] != data.next_observations[:, 4]) & (data.steps_left() > 50))
    after = flips[own.codes[flips + 2, locked].numpy() == 0] + 2
    assert np.median(taught.weights[after]) == 1 > np.median(own.weights[after])
    assert not taught.codes[after, locked].any()
    assert (taught.codes[after] != own.codes[after]).any(1).float().mean() > 0.4
    lasting = flips[own.steps[flips - 1] < 10]  # One that is undone at once is no event.
    assert len(lasting) > 150 and torch.equal(taught.codes[lasting - 1], own.codes[lasting - 1])


def test_the_skill_hardly_learns_from_an_event_of_half_the_usual_size():
    data = played()
    taught = agent_for("reform", data, *SKILLS).skills._to_learn(data, torch.Generator().manual_seed(0))
    moves = (data.next_observations - data.observations)[:, 2] != 0
    starts = np.flatnonzero(moves & ~np.roll(moves, 1) & (data.steps_left() > 50))
    sizes = abs(data.observations[starts + taught.steps[starts], 2] - data.observations[starts, 2])
    ratios = sizes / np.median(sizes)
    assert np.median(taught.weights[starts[ratios > 1.2]]) == 1
    assert np.median(taught.weights[starts[ratios < 0.5]]) < 0.5**4


def test_the_critics_noise_is_that_of_a_chunk_as_long_as_a_skill(monkeypatch):
    agent, seen = agent_for("reform", played(), *SKILLS, "model.critic_noise=0.1"), []
    monkeypatch.setattr(agent, "critic_loss", lambda batch, draws: (seen.append(batch.observations), {}))
    batch = Sampler(agent.as_learned(played()), torch.device("cpu")).gather(torch.arange(2000))
    agent.critic_terms(batch, agent.draw(2000, torch.Generator().manual_seed(0)))
    assert (seen[0] - batch.observations).std() == pytest.approx(0.1 * 20**0.5, rel=0.05)


def test_a_gripper_that_rests_is_no_part_of_the_world(monkeypatch):
    data = played()
    data = replace(
        data,
        actions=np.column_stack([data.actions, (data.next_observations - data.observations)[:, 1]]),
        action_low=-np.ones(4, np.float32),
        action_high=np.ones(4, np.float32),
    )
    monkeypatch.setattr(worlds, "survey", lambda data: survey(data, [[1], [2], [3], [4]]))
    assert worlds.find_world(data)["parts"] == [[2], [3], [4]]


def test_success_is_worth_as_much_whether_or_not_it_ends_the_episode():
    data = played()
    stage = agent_for("reform", data, *SKILLS, "model.discount=0.9").skills
    ending = replace(data, masks=(data.rewards < 0).astype(np.float32))
    going_on, ended = stage.applied(data), stage.applied(ending)
    arrives = (data.rewards < 0) & (going_on.masks == 0)
    assert arrives.sum() > 50 and not ended.masks[arrives].any()
    assert np.median(abs(going_on.rewards - ended.rewards)[arrives]) < 1e-4
    assert set(stage.rewarded(ending).rewards) == {-3, -2, -1, 30}


def test_auto_is_for_long_episodes_whose_reward_follows_the_parts(monkeypatch):
    data = played()
    assert worlds.choose_skills(data) == (None, None)
    monkeypatch.setattr(worlds, "_FEWEST_STEPS", 1000)
    assert worlds.choose_skills(data)[0] == 50
    demonstrations = replace(data, rewards=data.episode_ends.astype(np.float32))
    shaped = replace(data, rewards=data.observations[:, 0])
    of_the_hand = replace(
        data, rewards=(data.observations[:, 0] < -0.6).astype(np.float32) * (data.observations[:, 1] < 0.1)
    )
    no_parts = replace(data, states=np.random.default_rng(0).normal(size=data.states.shape).astype(np.float32))
    one_box = replace(data, states=data.states[:, :3], rewards=(data.observations[:, 2] > -0.3).astype(np.float32))
    assert worlds.find_world(one_box)["parts"] == [[2]]
    short = load_transitions(shelf.play(400, 40))
    for other in (one_box, short, demonstrations, shaped, of_the_hand, no_parts, data.for_goals()):
        assert worlds.choose_skills(other) == (None, None)


@pytest.mark.parametrize("algo", sorted({*DISTINCT} - {"bc", "rebrac"}))
def test_any_algorithm_with_critics_learns_and_acts_on_codes(algo):
    agent = agent_for(algo, played(), *SKILLS, "algo.chunk=3")
    batch, draws = inputs_for(agent, played())
    assert batch.observations.shape == batch.actions.shape == (8, 3)
    agent.objective(batch, draws)[0].backward()
    assert all(weight.grad.isfinite().all() for weight in agent.critic.parameters())
    assert Policy(agent).act(played().observations[:2]).shape == (2, 3, 3)


@pytest.mark.parametrize(
    ("algo", "data", "cause"),
    [
        ("bc", played, "needs critics"),
        ("rebrac", played, "next action"),
        ("reform", random_transitions, "no parts were found"),
        ("reform", lambda: played().for_goals(), "task=goals"),
    ],
)
def test_what_cannot_take_skills_is_refused(algo, data, cause):
    with pytest.raises(UserError, match=cause):
        agent_for(algo, data(), "++algo.skills=20")


@pytest.fixture
def arguments(tmp_path):
    np.savez(tmp_path / "log.npz", **shelf.play())
    return ["train", "env=custom", f"data.path={tmp_path}/log.npz", "env.id=shelf:Shelf-v0"]


@pytest.mark.parametrize(("entry", "end"), [(2, -0.5), (4, 0)])
def test_the_skill_carries_out_a_code_in_the_simulator(entry, end):
    agent, env, rng = skilled(), shelf.Shelf(), torch.Generator().manual_seed(0)
    stage, place = agent.skills, agent.skills.entries.index(entry)
    for seed in range(3):
        observation = start = env.reset(seed=seed)[0]
        for _ in range(40):
            if abs(observation[entry] - end) < 0.05:
                break
            seen, code = torch.as_tensor(observation)[None], torch.zeros(1, 3)
            code[0, place] = (end - seen[0, entry]) / stage.deviation[place] / stage.codes.reach[place]
            noise = agent.draw_noise(1, rng)[:, -stage.noise_rows :]
            chunk = stage(agent.preprocessor.encode_observations(seen), code, noise)
            for action in agent.preprocessor.decode_actions(chunk, seen).view(3, 3)[:2].numpy():
                observation = env.step(action)[0]
        assert observation[2:] == pytest.approx(np.where(np.arange(5) == entry, end, start)[2:], abs=0.05)


def test_a_run_continues_exactly_is_shipped_and_lends_what_knows_no_reward(arguments, tmp_path):
    arguments += [*QUICK, *SKILLS, "model.averaging=0.1", "algo.expectile=0.9"]
    whole, broken, other = (tmp_path / name for name in ("whole", "broken", "other"))
    succeeds(*arguments, f"run_dir={whole}")
    succeeds(*arguments, f"run_dir={broken}", "steps=2")
    succeeds(*arguments, f"run_dir={broken}")
    assert_identical(checkpoint_of(whole)["state_dict"], checkpoint_of(broken)["state_dict"])
    succeeds("export", f"run={whole}")  # It compares the file's actions with the policy's.
    audited = succeeds("evaluate", f"run={whole}", "episodes=0", "audit=true")
    assert "the data's support" in audited.out + audited.err

    np.savez(tmp_path / "log.npz", **(log := shelf.play()) | {"rewards": -log["rewards"]})
    started = succeeds(*arguments, f"run_dir={other}", f"init={whole}", "online.steps=30", "online.envs=1")
    assert f"{whole}: bc_flow, one_step, skills." in started.out + started.err
    assert not (other / "stages").exists()
    ours, theirs = (load_policy(run).agent for run in (other, whole))
    assert_identical(ours.skills.flow.state_dict(), theirs.skills.flow.state_dict())
    assert (ours.skills.success.tolist(), theirs.skills.success.tolist()) == ([3, 3], [0, 3])
    assert ours.averaged.critic._codes[0] is ours.skills.codes
    assert "skills=20" in refusal(*arguments, "algo.skills=null", f"run_dir={tmp_path}/flat", f"init={whole}")


def test_a_stack_of_runs_with_skills_equals_lone_runs(arguments, tmp_path):
    arguments += [*QUICK, *SKILLS, "algo.expectile=0.9"]
    succeeds(*arguments, "seed=1", f"run_dir={tmp_path}/lone")
    succeeds(*arguments, "-m", "hydra/launcher=stacked", "seed=0,1", f"run_dir={tmp_path}/stack${{seed}}")
    torch.testing.assert_close(*(checkpoint_of(tmp_path / run)["state_dict"] for run in ("lone", "stack1")))


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ([], (None, 16, 0.99, 4, 1.5, 0.7)),
        (["algo.skills=20"], (20, 16, 0.997, 64, 0.3, 0.95)),
        (["algo.chunk=5"], (None, 16, 0.99, 4, 1.5, 0.9)),
        (["algo.skills=20", "model.discount=0.9", "online.steps=1", "model.bc_steps=1"], (20, 1, 0.9, 64, 0.3, 0.95)),
        (["online.steps=1"], (None, 0, 0.99, 4, 1.5, 0.7)),
    ],
)
def test_what_the_recipe_leaves_to_the_log(given, expected, arguments, tmp_path):
    quick = [key for key in QUICK if key != "model=small"]
    succeeds(
        *arguments,
        "experiment=cpu",
        *quick,
        "model.critic_dims=[8]",
        "online.envs=1",
        "algo.chunk=1",
        *given,
        f"run_dir={tmp_path}/run",
    )
    found = load_policy(tmp_path / "run").agent.options
    assert (
        found.skills,
        found.bc_steps,
        found.discount,
        found.candidates,
        found.max_shift,
        found.expectile,
    ) == expected
