from tasks.report.pages import write_failure_page
from tasks.store.manifest import Problem, StepRecord
from tests.tasks.report.reading import html_of, section
from tests.tasks.report.samples import make_manifest, make_report


def test_a_failed_run_tells_each_site_what_to_mend(tmp_path):
    reports = {site: make_report(site, broken=site != "leeds") for site in ("leeds", "turin", "<b>oslo")}
    problems = [Problem(message="As the site's report says.", step="validate", site="turin")]
    write_failure_page(tmp_path, make_manifest(contracts=reports, problems=problems, previous="run-1"))
    answer, mend = section(tmp_path, "answer"), section(tmp_path, "mend")
    assert "the data from turin and <b>oslo did not pass" in answer
    assert "(run run-1) still stands" in answer
    assert "turin: 1 thing to mend data/turin.csv: 'sbp' is declared missing" in mend
    assert "What to do: If the site now records it, take it out of sites.<b>oslo.missing." in mend
    assert "leeds" not in mend
    assert "As the site" not in html_of(tmp_path)
    assert "sbp is empty ✗ failed 3,437 212" in section(tmp_path, "checks")


def test_a_failed_step_is_the_coordinators_to_mend(tmp_path):
    problem = Problem(message="The model returned NaN.\n  Declare the feature.", step="row_scores")
    steps = [StepRecord(step="validate", site=site, status="cached") for site in "ab"]
    steps.append(StepRecord(step="row_scores", status="failed"))
    write_failure_page(tmp_path, make_manifest(problems=[problem], steps=steps, model=None))
    assert "For the coordinator The model returned NaN. Declare the feature." in section(tmp_path, "answer")
    assert "validate 2 cached row_scores failed" in section(tmp_path, "steps")
