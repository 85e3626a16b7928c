import pytest

from flows.cli import main
from tests.fixtures.prefect import Finished


@pytest.fixture(name="command")
def command_fixture(capsys, tmp_path, monkeypatch):
    """Run `fushap` in the test's folder, with no Prefect server."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        return Finished(main([str(argument) for argument in arguments]), *capsys.readouterr())

    return run
