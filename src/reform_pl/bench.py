"""python -m reform_pl.bench algo=reform model=paper"""

from reform_pl.runs.cli import run_command
from reform_pl.runs.settings import BenchSettings

if __name__ == "__main__":
    run_command("bench", "reform_pl.training.benchmarking.benchmark.benchmark", BenchSettings)
