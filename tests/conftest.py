import os
from pathlib import Path

import pytest

pytest_plugins = ["tests.fixtures.prefect", "tests.fixtures.processes", "tests.fixtures.studies"]


@pytest.fixture(scope="session")
def data_folder():
    """The folder of public data sets that docs/benchmarks/README.md describes."""
    if not os.environ.get("FUSHAP_DATA"):
        pytest.skip("set FUSHAP_DATA to the folder of public data sets")
    return Path(os.environ["FUSHAP_DATA"]).resolve()


def pytest_sessionfinish(session):
    """Where everything is installed, a skip means that something went untested."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("FUSHAP_NO_SKIPS") and reporter and reporter.stats.get("skipped"):
        reporter.write_line("\nFUSHAP_NO_SKIPS is set, so the skipped tests count as failures.", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
