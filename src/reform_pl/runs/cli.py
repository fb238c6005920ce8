"""Running a command under Hydra, so that a mistake ends in a few clear lines."""

import os
import pkgutil
import re
import sys
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, NoReturn, cast

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from reform_pl.envs.ogbench.published import published
from reform_pl.runs.naming import named_among
from reform_pl.runs.secrets import remember, scrubbed, through_the_environment
from reform_pl.utils.console import showing_messages, silence_third_parties
from reform_pl.utils.errors import UserError, did_you_mean, printable
from reform_pl.utils.memory import explaining_exhaustion
from reform_pl.utils.signals import Interrupted, StopSignals
from reform_pl.utils.validation import Checked

_SWEPT = "REFORM_PL_SWEPT"
_PACKAGE = Path(__file__).parents[1]
# A wheel has the configs inside the package; a checkout has them at its top.
CONF_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"
OmegaConf.register_new_resolver("published", published, replace=True)


class JobFailed(Exception):
    """One job of a sweep failed, and has already said why."""


def plain(config: DictConfig) -> dict[str, Any]:
    try:
        remember(settings := cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True)))
        return settings
    except OmegaConfBaseException as error:
        if "Missing mandatory value" in str(error):
            raise UserError(f"{error.full_key} is required: add {error.full_key}=... (see --help).") from None
        raise UserError(f"{error.full_key}: {str(error).splitlines()[0]}") from None


def in_sweep() -> bool:
    return HydraConfig.initialized() and HydraConfig.get().mode == RunMode.MULTIRUN


def is_stacked(job: Any = None) -> bool:
    """`job` is Hydra's own config, by default that of the job that is running."""
    job = job or (HydraConfig.get() if in_sweep() else None)
    return job is not None and job.launcher._target_.endswith(".StackedLauncher")


def wants_scores(job: Any = None) -> bool:
    """Any sweeper but Hydra's basic one chooses its jobs by the scores of earlier ones."""
    job = job or (HydraConfig.get() if in_sweep() else None)
    return job is not None and not job.sweeper._target_.endswith(".BasicSweeper")


def has_own_configs(job: Any) -> bool:
    """Whether configs may come from anywhere but the package. `job` is Hydra's own config."""
    places = [one.path for one in job.runtime.config_sources if one.provider not in ("hydra", "schema")]
    return job.job.config_name != "train" or any(Path(place).resolve() != CONF_DIR.resolve() for place in places)


def swept_keys(overrides: Iterable[str]) -> list[str]:
    """Those that are given several values."""
    parser, keys = OverridesParser.create(), []
    for override in overrides:
        with suppress(HydraException):  # Hydra reports it in its turn, unless it is a flag.
            keys += [one.key_or_group for one in parser.parse_overrides([override]) if one.is_sweep_override()]
    return keys


def swept_in_this_job() -> list[str] | None:
    if not in_sweep():
        return None
    job = HydraConfig.get()
    axes = [f"{key}={values}" for key, values in (job.sweeper.get("params") or {}).items()]
    typed = job.job.env_set.get(_SWEPT, "").split()
    return [*swept_keys(axes), *typed]


@contextmanager
def as_a_command() -> Iterator[None]:
    silence_third_parties()
    with showing_messages(), StopSignals(), explaining_exhaustion():
        yield


@contextmanager
def report_failure(job: object) -> Iterator[None]:
    """The other jobs of a sweep go on."""
    try:
        with explaining_exhaustion():
            yield
    except Exception as error:
        cause = str(error) if isinstance(error, UserError) else traceback.format_exc()
        print(scrubbed(f"Error in job {printable(str(job))}: {cause}"), file=sys.stderr)


def run_command(name: str, job: str, settings: type[Checked] | None = None) -> None:
    """Call the function `job` on conf/NAME.yaml with the command line's overrides, once or as a sweep.

    It is imported only then, so that --help, tab completion and simulators' workers do not wait for torch.
    """

    def guarded(config: DictConfig) -> Any:
        # Here, not outside: a launcher may run this in a process of its own.
        label = " ".join(HydraConfig.get().overrides.task)
        with report_failure(label) if in_sweep() else nullcontext(), as_a_command():
            given = settings.parse(plain(config)) if settings else config
            return pkgutil.resolve_name(job)(given)
        raise JobFailed  # Hydra goes on to the next job, and at the end would show only the first failure.

    _move_multirun_flag_first()
    sys.argv[1:] = map(through_the_environment, sys.argv[1:])
    _note_swept_keys()
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises its errors and leaves the wording to us.
    try:
        hydra.main(str(CONF_DIR), name, version_base="1.3")(guarded)()
    except UserError as error:
        _fail(str(error))
    except JobFailed:
        _fail("Some jobs failed; their causes are above. The same command runs only what is unfinished.")
    except HydraException as error:
        _fail(_explain(error, name))
    except Interrupted as stop:
        print(f"\n{stop}", file=sys.stderr)
        sys.exit(stop.exit_code)
    except KeyboardInterrupt:
        sys.exit(130)
    except Exception:
        if scrubbed(trace := traceback.format_exc()) == trace:
            raise
        _fail(trace)


def _move_multirun_flag_first() -> None:
    """Hydra's parser rejects -m in the midst of the overrides, where people often add it."""
    sys.argv[1:] = sorted(sys.argv[1:], key=lambda argument: argument not in ("-m", "--multirun"))


def _note_swept_keys() -> None:
    """A job sees only its own values, and may run on another machine."""
    places = [place for place, argument in enumerate(sys.argv) if place and swept_keys([argument])]
    if keys := named_among(swept_keys(sys.argv[place] for place in places)):
        sys.argv.insert(places[0], f"+hydra.job.env_set.{_SWEPT}='{' '.join(keys)}'")


def _fail(message: str) -> NoReturn:
    print(f"Error: {scrubbed(message)}", file=sys.stderr)
    sys.exit(1)


def _explain(error: HydraException, command: str) -> str:
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, choice = error.missing_cfg_file.rpartition("/")
        options = [option for option in error.options if not option.startswith("_")]
        hint = (group == "env" and _as_an_id(choice)) or did_you_mean(choice, options)
        return f"Unknown {group} {choice!r}.{hint}\nChoose from: {', '.join(options)}"
    if unknown := re.match(r"Could not override '([^']+)'", str(error)):
        with hydra.initialize_config_dir(str(CONF_DIR), version_base="1.3"):
            known = list(_keys(cast(dict[str, Any], OmegaConf.to_container(hydra.compose(command)))))
        return (
            f"{unknown[1]} is not a setting here.{did_you_mean(unknown[1], set(known) - {unknown[1]})}\n"
            f"python -m reform_pl.{command} --help lists the settings."
        )
    message = str(error).split("Config search path")[0].split("See https://hydra.cc")[0].strip()
    if type(error).__name__ == "OverrideParseException":
        return f"Cannot read the argument {getattr(error, 'override', '')!r}: {message}\nWrite key=value; " + (
            "a value with spaces, commas, brackets or = needs inner quotes, as in \"out='my (new) folder'\"."
        )
    return message


def _as_an_id(name: str) -> str:
    from reform_pl.envs.registry import overrides_for  # Here, since it loads the benchmarks.

    return f" Use {found}" if (found := overrides_for(name)) else ""


def _keys(tree: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in tree.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from _keys(value, f"{prefix}{key}.")
