"""python -m reform_pl.collect env=cube-single-noisy episodes=100 out=data"""

from reform_pl.envs.settings import CollectSettings
from reform_pl.runs.cli import run_command

if __name__ == "__main__":
    run_command("collect", "reform_pl.envs.registry.collect_dataset", CollectSettings)
