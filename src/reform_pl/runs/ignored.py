"""Refusing settings that a run would pass over in silence."""

from collections.abc import Collection

from reform_pl.envs.registry import Suite
from reform_pl.runs.settings import TrainSettings
from reform_pl.utils.errors import UserError

# They say how to fetch data if any must be fetched, and so change no result.
_HOW_TO_FETCH = {"dir", "workers", "url", "timeout", "retries"}
_OF_COLLECTING = {"source", "episodes", "fallback_episodes", "seed"}
_OF_A_SIMULATOR = ("env.options", "env.observation_keys", "eval.video")


def refuse_ignored(settings: TrainSettings, suite: Suite, typed: Collection[str]) -> None:
    """`typed` are the keys on the command line. A recipe may name ways to get data that another env has no use for."""
    data, env = settings.data, settings.env
    changed = data.model_dump(exclude_defaults=True, exclude={"columns", *_OF_COLLECTING})
    given = {*changed, *(key.split(".")[1] for key in typed if key.startswith("data."))}
    given = {key for key in given if getattr(data, key) not in (None, "auto")} - {"columns"} - _HOW_TO_FETCH
    given |= {"columns"} if any(data.columns.values()) else set()
    collects = suite.can_collect and not data.path and data.source != "official"
    unused = given - suite.data_keys - (_OF_COLLECTING if collects else {"source"} if suite.has_official else set())
    if data.source == "collect" or not suite.has_official:
        unused |= given & {"fallback_episodes"}
    if unused - _OF_COLLECTING:
        raise UserError(
            f"data.{min(unused - _OF_COLLECTING)} is for your own logs (env=custom). env={env.name} would ignore it, "
            "so remove it."
        )
    if unused:
        raise UserError(f"data.{min(unused)} is for data that is downloaded or collected, and would be ignored here.")

    has_simulator = env.suite != "custom" or env.id
    values = (env.options, env.observation_keys, settings.eval.video)
    for key in (key for key, value in zip(_OF_A_SIMULATOR, values, strict=True) if value and not has_simulator):
        raise UserError(f"{key} needs an environment to play in. Give env.id=ID, or remove it.")
    model, algo = settings.model.model_dump(mode="json"), settings.algo.options
    for key in (key for key in algo if f"model.{key}" in typed and algo[key] != model.get(key)):
        raise UserError(
            f"algo={settings.algo.name} has its own {key}, so model.{key} would be ignored. Set algo.{key}."
        )
    if "env.raw_units" in typed and settings.model.name == "cpu":
        raise UserError("model=cpu would ignore env.raw_units. Set model.standardize_observations in its place.")
