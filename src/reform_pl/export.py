"""python -m reform_pl.export run=RUN_FOLDER format=onnx"""

import logging
from typing import Literal

from omegaconf import DictConfig

from reform_pl.config.cli import plain, run_command
from reform_pl.config.settings import UserPath
from reform_pl.support.files import write_bytes
from reform_pl.support.validation import Checked, Size


class _Settings(Checked):
    run: UserPath
    plugin: str | None
    candidates: Size | None
    format: Literal["onnx", "pt2", "lerobot"] | None
    limits: bool
    out: UserPath | None


def _job(config: DictConfig) -> None:
    settings = _Settings.parse(plain(config))

    from reform_pl.evaluation.exporting import export, is_an_export
    from reform_pl.evaluation.lerobot_folder import export_for_lerobot
    from reform_pl.runs.stored import StoredRun

    run = StoredRun(settings.run, settings.plugin, settings.candidates)
    form = settings.format or ("pt2" if settings.out and settings.out.suffix == ".pt2" else "onnx")
    if form == "lerobot":
        out = settings.out or run.folder.path / "lerobot"
        error = export_for_lerobot(run.agent, run.description, out, settings.limits)
    else:
        out = run.output(settings.out, f"policy.{form}", is_an_export)
        content, error = export(run.agent, form, run.description, settings.limits)
        write_bytes(out, content)
    log = logging.getLogger("reform_pl")
    log.info("Wrote %s. It agrees with the policy to %.1g.", out, error)
    if rate := run.agent.legend and run.agent.legend.rate:
        log.info("Play it at the log's rate, %g steps a second%s.", rate, f": --fps={rate:g}" * (form == "lerobot"))


if __name__ == "__main__":
    run_command("export", _job)
