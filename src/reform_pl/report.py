"""python -m reform_pl.report runs=runs/ogbench out=reports/ogbench"""

from reform_pl.runs.cli import run_command
from reform_pl.runs.settings import ReportSettings

if __name__ == "__main__":
    run_command("report", "reform_pl.evaluation.reporting.writing.write_report", ReportSettings)
