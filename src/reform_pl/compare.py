"""python -m reform_pl.compare runs=runs/arm out=reports/arm"""

from reform_pl.runs.cli import run_command
from reform_pl.runs.settings import CompareSettings

if __name__ == "__main__":
    run_command("compare", "reform_pl.evaluation.ranking.comparison.compare", CompareSettings)
