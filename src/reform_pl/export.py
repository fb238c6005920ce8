"""python -m reform_pl.export run=RUN_FOLDER format=onnx"""

from reform_pl.runs.cli import run_command
from reform_pl.runs.settings import ExportSettings

if __name__ == "__main__":
    run_command("export", "reform_pl.deploy.export_run.export_run", ExportSettings)
