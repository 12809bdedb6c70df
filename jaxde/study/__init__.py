"""Studies: run algorithms on a suite, store the runs, and report on them."""

from jaxde._base.aliases import alias_modules
from jaxde.study.earlier_paths import MOVED
from jaxde.study.planning.plan import Study, paper_names
from jaxde.study.reporting import statistics
from jaxde.study.reporting.exporting import export
from jaxde.study.reporting.report import report_text, write_report
from jaxde.study.running.replaying import replay
from jaxde.study.running.runner import remove_algorithms, run_study
from jaxde.study.storing.results import Results
from jaxde.study.tuning.tune import tune
from jaxde.study.tuning.verdict import Tuning

__all__ = [
    "Results",
    "Study",
    "Tuning",
    "export",
    "paper_names",
    "remove_algorithms",
    "replay",
    "report_text",
    "run_study",
    "statistics",
    "tune",
    "write_report",
]

alias_modules(MOVED)
