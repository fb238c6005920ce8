"""python -m reform_pl.toy out=reports/toy"""

from reform_pl.runs.cli import run_command
from reform_pl.runs.settings import ToySettings

if __name__ == "__main__":
    run_command("toy", "reform_pl.training.toy.study.run_toy", ToySettings)
