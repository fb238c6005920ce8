"""python -m reform_pl.serve run=RUN_FOLDER port=8000"""

from reform_pl.runs.cli import run_command
from reform_pl.runs.settings import ServeSettings

if __name__ == "__main__":
    run_command("serve", "reform_pl.deploy.serving.starting.serve", ServeSettings)
