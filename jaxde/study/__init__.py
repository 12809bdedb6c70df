"""Studies: run algorithms on a suite, store the runs, and report on them."""

from jaxde.study.plan import Study, paper_names
from jaxde.study.results import Results
from jaxde.study.runner import run_study
