import io
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from flows.cli import terminal

ROWS = [
    {"feature": "sbp", "value": -0.002, "std_error": None, "ci_low": None, "ci_high": None, "rank": 2},
    {"feature": "age", "value": 0.031, "std_error": 0.004, "ci_low": 0.023, "ci_high": 0.039, "rank": 1},
]
NAME = "[red]a[/x] :smile: \x1b[2J"
SPELLED = r"[red]a[/x] :smile: \x1b[2J"


class Screen(io.StringIO):
    def isatty(self):
        return True

    def text(self):
        return re.sub(r"\x1b\[[0-9;]*m", "", self.getvalue())


@pytest.fixture(autouse=True)
def colour_terminal(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "100")
    monkeypatch.delenv("NO_COLOR", raising=False)


def words(text):
    return [" ".join(line.split()) for line in text.splitlines()]


def test_attributions_are_ranked_beside_their_true_values(capsys):
    terminal.attributions(ROWS, truth={"age": 0.03, "sbp": 0})
    assert words(capsys.readouterr().out) == [
        "rank feature value std error 95% interval true value",
        "1 age 0.0310 0.0040 0.0230 to 0.0390 0.0300",
        "2 sbp -0.0020 n/a n/a 0.0000",
    ]


def test_a_site_that_was_left_out_has_its_reason(capsys):
    turin = {"site": "turin", "role": "partial", "rows": 3437, "included": False, "reason": "It disagrees."}
    terminal.sites([turin])
    assert words(capsys.readouterr().out)[1] == "turin partial 3,437 n/a left out. It disagrees"


def test_answers_go_to_standard_output_and_the_rest_to_standard_error(capsys):
    terminal.say("Report: out/report.html", style="bold")
    terminal.warnings(["Take care."])
    terminal.problems(["turin: the fact.\n  The way out."])
    assert tuple(capsys.readouterr()) == (
        "Report: out/report.html\n",
        "Warning: Take care.\nturin: the fact.\n  The way out.\n",
    )


@pytest.mark.parametrize("stream_type", [Screen, io.StringIO])
def test_names_are_never_markup_or_control_codes(monkeypatch, stream_type):
    stream = stream_type()
    monkeypatch.setattr(sys, "stdout", stream)
    monkeypatch.setattr(sys, "stderr", stream)
    terminal.table([NAME], [[NAME], [None]])
    terminal.say(NAME, style="bold")
    terminal.problems([NAME])
    assert Screen.text(stream).count(SPELLED) == 4
    assert "\x1b" not in Screen.text(stream)
    assert ("\x1b[1m" in stream.getvalue()) == stream.isatty()


def test_a_stream_that_lacks_a_letter_does_not_stop_the_command(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    monkeypatch.setattr(sys, "stdout", stream)
    terminal.say("Zürich")
    assert stream.buffer.getvalue().strip() == rb"Z\xfcrich"


def test_plain_progress_has_a_line_per_step_and_site(capsys):
    with terminal.Progress([("validate", NAME), ("publish", None)]) as progress:
        progress.started("validate", NAME)
        progress.finished("validate", NAME, "cached")
        progress.finished("publish", None, "computed")
    assert tuple(capsys.readouterr()) == ("", f"validate ({SPELLED}): cached\npublish: computed\n")


def test_a_hundred_sites_on_many_threads_take_a_few_lines_and_a_failure_is_named(capsys):
    sites = [str(index) for index in range(100)]
    with terminal.Progress(("validate", site) for site in sites) as progress, ThreadPoolExecutor(8) as pool:
        for site in sites:
            pool.submit(progress.finished, "validate", site, "failed" if site == "7" else "computed")
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == 5
    assert "validate (7): failed" in lines
    assert lines[-1] == "validate: 100 of 100 sites (99 computed, 1 failed)"


def test_a_terminal_shows_a_line_per_step_and_leaves_standard_output_alone(monkeypatch, capsys):
    screen = Screen()
    monkeypatch.setattr(sys, "stderr", screen)
    with terminal.Progress(
        [("validate", "a"), ("validate", "b"), ("screen", "b"), ("publish", None)]
    ) as progress:
        progress.finished("validate", "a", "cached")
        progress.finished("validate", "b", "computed")
        progress.started("publish")
        terminal.say("{}")
    assert re.search(
        r"validate +2/2 +1 computed, 1 cached *\nscreen +skipped *\npublish +running", screen.text()
    )
    assert capsys.readouterr().out == "{}\n"


def test_importing_loads_nothing_heavy():
    code = "import sys, flows.cli.terminal; sys.exit(bool({'rich', 'pandas', 'numpy'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
