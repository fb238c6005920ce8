"""python -m reform_pl.inspect data.path=log.csv"""

from reform_pl.runs.cli import run_command
from reform_pl.runs.settings import InspectSettings

if __name__ == "__main__":
    run_command("inspect", "reform_pl.evaluation.inspection.inspect_log", InspectSettings)
