import shutil

import pytest

from fushap_lib.pipeline import STEPS
from tasks.errors import PipelineError
from tasks.store import hashes


@pytest.fixture
def source(tmp_path, monkeypatch):
    """A copy of the packages, and a function that hashes every step's code in it."""
    for package in ("fushap_lib", "data_contracts", "tasks"):
        shutil.copytree(hashes._ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("__py*"))
    monkeypatch.setattr(hashes, "_ROOT", tmp_path)
    monkeypatch.setattr(hashes, "_hash_package", hashes._hash_package.__wrapped__)
    return lambda: {step: hashes.hash_code.__wrapped__(step) for step in STEPS}


@pytest.mark.parametrize(
    ("package", "spared"), [("fushap_lib", {"validate"}), ("tasks", set()), ("tasks/store", set())]
)
def test_a_file_is_in_the_keys_wherever_it_is_moved(source, tmp_path, package, spared):
    (tmp_path / package / "elsewhere").mkdir()
    (moved := tmp_path / package / "elsewhere" / "new.py").write_text("x = 1")
    before = source()
    moved.write_text("x = 2")
    assert {step for step, code in source().items() if code == before[step]} == spared


def test_a_package_with_no_source_is_refused(source, tmp_path):
    (tmp_path / "fushap_lib").rename(tmp_path / "moved")
    with pytest.raises(PipelineError, match="source of fushap_lib is missing"):
        source()
