"""python -m reform_pl.evaluate run=RUN_FOLDER episodes=100 video=true"""

from reform_pl.runs.cli import run_command
from reform_pl.runs.settings import EvaluateSettings

if __name__ == "__main__":
    run_command("evaluate", "reform_pl.evaluation.assessment.assess", EvaluateSettings)
