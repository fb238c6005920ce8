"""What `export` does: write a stored run's policy in one of the formats."""

import logging

from reform_pl.deploy.exporting import export, is_an_export
from reform_pl.deploy.lerobot_folder import export_for_lerobot
from reform_pl.runs.settings import ExportSettings
from reform_pl.runs.stored import StoredRun
from reform_pl.storage.files import write_bytes

log = logging.getLogger(__name__)


def export_run(settings: ExportSettings) -> None:
    run = StoredRun(settings.run, settings.plugin, settings.candidates)
    form = settings.format or ("pt2" if settings.out and settings.out.suffix == ".pt2" else "onnx")
    if form == "lerobot":
        out = settings.out or run.folder.path / "lerobot"
        error = export_for_lerobot(run.agent, run.description, out, settings.limits)
    else:
        out = run.output(settings.out, f"policy.{form}", is_an_export)
        content, error = export(run.agent, form, run.description, settings.limits)
        write_bytes(out, content)
    log.info("Wrote %s. It agrees with the policy to %.1g.", out, error)
    if rate := run.agent.preprocessor.schema and run.agent.preprocessor.schema.rate:
        log.info("Play it at the log's rate, %g steps a second%s.", rate, f": --fps={rate:g}" * (form == "lerobot"))
