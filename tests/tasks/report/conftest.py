from itertools import count

import pytest

from tasks.report.published import write_run_files
from tests.tasks.report.samples import make_manifest


@pytest.fixture
def publish(tmp_path):
    """Write a result's run folder, with its manifest, and return it."""
    numbers = count()

    def write(result, previous=None, **manifest_fields):
        directory = tmp_path / f"run-{next(numbers)}"
        directory.mkdir()
        manifest = make_manifest(result, **manifest_fields)
        write_run_files(directory, result, manifest, previous)
        (directory / "manifest.json").write_text(manifest.model_dump_json(), encoding="utf-8")
        return directory

    return write
