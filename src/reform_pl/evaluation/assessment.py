"""What `evaluate` does: rollouts, video, audit and fitted Q evaluation of a stored run."""

import importlib.util
import logging
from contextlib import closing
from pathlib import Path
from typing import Any, Literal

import numpy as np

from reform_pl.data.returns import discounted_return
from reform_pl.data.transitions import Transitions
from reform_pl.deploy.policy import Policy
from reform_pl.envs.simulator import Simulator
from reform_pl.evaluation import fqe
from reform_pl.evaluation.audit import audit
from reform_pl.evaluation.figures import audit_figure, film
from reform_pl.evaluation.rollouts import Episode, Rollouts, describe_scores, intervals
from reform_pl.runs.folder import FORMAT_VERSION, NOT_EVALUATED
from reform_pl.runs.settings import EvaluateSettings
from reform_pl.runs.stored import StoredRun
from reform_pl.storage.files import is_json_with, require_outputs_replaceable, write_bytes, write_json
from reform_pl.utils.errors import UserError
from reform_pl.utils.plotting import house_style, png

log = logging.getLogger(__name__)


def assess(settings: EvaluateSettings) -> None:
    run = StoredRun(settings.run, settings.plugin, settings.candidates)
    variant = f"-best-of-{settings.candidates}" if settings.candidates else ""
    out = run.output(settings.out, f"evaluation-seed{settings.seed}{variant}.json", _is_an_evaluation)
    video_format = _video_format(settings.video)
    if settings.out and out == settings.out:  # Its name is the user's, and so may be those of the files beside it.
        pictures = [out.with_name(f"{out.stem}-{name}.png") for name in ("plan", "audit")]
        require_outputs_replaceable(
            out, (), [*pictures, *([out.with_suffix(f".{video_format}")] if video_format else [])]
        )
    policy, simulator = Policy(run.agent), run.simulator(settings.observation_keys)
    offline = settings.audit or settings.fqe
    if simulator is None and (settings.video or not offline):
        raise UserError(
            f"{settings.run} was trained without a simulator, so there is nothing to play in. "
            "audit=true and fqe=true judge it from its data."
        )
    data = run.load_data(settings.data.path) if offline else None

    report: dict[str, Any] = {"format_version": FORMAT_VERSION, **run.description, "seed": settings.seed}
    report["eval"] = NOT_EVALUATED
    episodes: list[Episode] = []
    seen = _first_episode(*data) if data else None
    if simulator and settings.episodes:
        report["physics"] = simulator.physics()
        report["eval"], episodes, seen = _roll_out(simulator, policy, settings)
    if simulator and video_format:
        filmed = film(simulator, policy, settings.seed, settings.video_episodes)
        write_bytes(
            path := out.with_suffix(f".{video_format}"), filmed.mp4() if video_format == "mp4" else filmed.gif()
        )
        log.info("Video: %s", path)
    for name, picture in run.agent.figures(seen).items() if seen is not None else ():
        write_bytes(path := out.with_name(f"{out.stem}-{name}.png"), picture)
        log.info("The %s through %s episode: %s", name, "the first" if episodes else "a logged", path)
    if data and settings.audit:
        report["audit"] = _audit(policy, *data, settings.seed, out.with_name(f"{out.stem}-audit.png"))
    if data and settings.fqe:
        report["fqe"] = _fit_q(policy, data[0], episodes, settings)
    write_json(out, report)
    log.info("Written to %s", out)


def _is_an_evaluation(path: Path) -> bool:
    return is_json_with("eval", "seed")(path) and not is_json_with("data")(path)  # The second is a run's result.


def _first_episode(training: Transitions, validation: Transitions | None) -> np.ndarray:
    data = validation or training
    seen = data.select(np.arange(data.steps_left()[0])).observations
    return np.hstack([seen, np.broadcast_to(seen[-1], seen.shape)]) if data.goals else seen


def _video_format(asked: bool | Literal["mp4", "gif"]) -> str | None:
    has_ffmpeg = importlib.util.find_spec("imageio_ffmpeg") is not None
    if asked == "mp4" and not has_ffmpeg:
        raise UserError('video=mp4 needs ffmpeg: pip install ".[video]". video=gif needs nothing more.')
    return ("mp4" if has_ffmpeg else "gif") if asked is True else asked or None


def _roll_out(
    simulator: Simulator, policy: Policy, settings: EvaluateSettings
) -> tuple[dict[str, Any], list[Episode], np.ndarray]:
    """The scores, the episodes, and what the first of them saw."""
    with closing(Rollouts(simulator, settings.episodes, settings.envs)) as rollouts:
        episodes = rollouts.play(policy, settings.seed)
        scores = rollouts.summarize(episodes)
    scores |= intervals(scores)
    discount = policy.agent.options.discount
    scores["discounted_return"] = float(np.mean([discounted_return(e.rewards, discount) for e in episodes]))
    log.info("Rollouts: %s.", describe_scores(scores))
    return scores, episodes, np.array(rollouts.trace)


def _audit(
    policy: Policy, training: Transitions, validation: Transitions | None, seed: int, plot: Path
) -> dict[str, Any]:
    held_out = validation is not None
    if validation is None:
        training, validation = training.split(max(0.1, 1 / training.episodes))
    if validation is None:
        raise UserError("The audit compares episodes with one another, and this data has only one.")
    found = audit(policy.agent, training, validation, held_out=held_out, seed=seed)
    with house_style():
        write_bytes(plot, png(audit_figure(found)))
    log.info("Audit:\n  %s\n  Plot: %s", "\n  ".join(found.reading()), plot)
    return found.figures() | {"reading": found.reading()}


def _fit_q(policy: Policy, data: Transitions, episodes: list[Episode], settings: EvaluateSettings) -> dict[str, Any]:
    fitted = fqe.FittedQ(policy.agent, data, settings.seed)
    steps = settings.fqe_steps or fqe.default_steps(fitted.discount)
    fitted.fit(steps)
    found = {"discount": fitted.discount, "steps": steps, "value": fitted.value_at_logged_starts()}
    log.info("Fitted Q: a discounted return of %.4g from the data's first states.", found["value"])
    log.info("Fitted Q is most optimistic about poor policies. To rank them, use python -m reform_pl.compare.")
    if episodes:
        found["value_at_rollout_starts"] = fitted.value(np.stack([episode.start for episode in episodes]))
        real = np.mean([discounted_return(episode.rewards, fitted.discount) for episode in episodes])
        log.info("From the rollouts' first states it is %.4g; they got %.4g.", found["value_at_rollout_starts"], real)
    return found
