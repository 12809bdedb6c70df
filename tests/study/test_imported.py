"""Another program's results are never pooled across anything that tells runs apart."""

import pytest

from jaxde.study import Results, report_text

from helpers import ROOT

pytestmark = pytest.mark.filterwarnings("error")


def imported(tmp_path, header, *rows):
    """Beside a study of CEC2013 at 2D, with a budget of 400."""
    (tmp_path / "other.csv").write_text("\n".join([f"algorithm,function,error{header}", *rows]), "utf-8")
    return Results.load(ROOT / "tests/formats/study-3").with_csv(tmp_path / "other.csv")


def cells(results):
    return {place.dim: errors.tolist() for place, errors in results.errors.items() if place.algorithm == "X"}


@pytest.mark.parametrize("name", ["dimension", "D", "dims", "n_dim", "Problem size"])
def test_the_dimension_under_another_name(tmp_path, name):
    assert cells(imported(tmp_path, f",{name}", "X,1,0.5,2", "X,1,7,30")) == {2: [0.5], 30: [7]}


@pytest.mark.parametrize(
    ("header", "rows", "message"),
    [
        (",benchmark", ["X,1,1,CEC 2017"], "the suite is 'CEC 2017'"),
        (",source", ["X,1,1,cec2017"], "the column 'source' holds 'cec2017'"),
        (",NP", ["X,1,1,30", "X,1,2,30", "X,1,3,50", "X,1,4,50"], "column 'np' holds both '30' and '50'"),
        (",dim,dimension", ["X,1,1,2,10", "X,1,2,2,10", "X,1,3,2,30", "X,1,4,2,30"], "column 'dimension' holds both"),
        (",run,NP", ["X,1,1,1,30", "X,1,3,1,50"], "line 3: run 1 .* with another value of np"),
        (",evaluations", ["X,1,9,100", "X,1,5,200", "X,1,1,400"], "line 2: .* the log of one run"),
        (",run,nfev", ["X,1,9,1,100", "X,1,5,1,400"], "with another value of evaluations"),
        ("", ["X,1,1", "done"], "line 3: the function is empty"),
    ],
)
def test_rows_of_different_experiments_are_refused(tmp_path, header, rows, message):
    with pytest.raises(ValueError, match=message):
        imported(tmp_path, header, *rows)


@pytest.mark.parametrize(
    ("header", "rows", "message"),
    [
        (",evaluations", ["X,1,1,100000"], "after 100,000 evaluations, which is more than the study's budget of 400"),
        (",FEs", ['X,1,1,"100,000"'], "more than the study's budget"),
        (",evaluations", ["X,1,0,25"], r"error 0 after 25 evaluations \(is a decimal comma not quoted\?\)"),
        (",evaluations", ["X,1,3,14"], "decimal comma.* far fewer than the budget"),
        (",NP", ["X,1,1,30", "X,1,2,50"], "column 'np' holds both '30' and '50'"),
    ],
)
def test_doubtful_rows_get_a_warning_that_the_report_repeats(tmp_path, header, rows, message):
    with pytest.warns(UserWarning, match=message) as caught:
        results = imported(tmp_path, header, *rows)
    assert str(caught[0].message) in report_text(results)


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("", ["X,1,1", "# first half done", "X,1,2", "# done, at last, for good, really"]),
        (",seed,time (s),machine", ["X,1,1,7,0.1,cec", "X,1,2,8,0.1,cec"]),
        (",evaluations", ["X,1,1,400", "X,1,2,n/a"]),
        (",Dimension", ["X,1,1,2", "algorithm,function,error,Dimension", "X,1,2,2"]),
    ],
)
def test_ordinary_files_pass_in_silence(tmp_path, header, rows):
    assert cells(imported(tmp_path, header, *rows)) == {2: [1, 2]}
