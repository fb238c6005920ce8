"""python -m reform_pl.train env=scene-noisy algo=reform"""

from reform_pl.runs.cli import run_command

if __name__ == "__main__":
    run_command("train", "reform_pl.training.command.run")
