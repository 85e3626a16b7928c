import hashlib

import pytest

from tasks.errors import PipelineError, UsageError
from tasks.store.folder import Content, Store

FILES = {"table.parquet": Content(b"rows", rows=3), "report.json": Content(b"{}", aside=True)}


@pytest.fixture
def store(tmp_path):
    store = Store(tmp_path / "out")
    store.create()
    return store


def test_a_stored_artifact_is_found_with_its_hashes(store):
    stored = store.put("validate", "k", FILES)

    assert store.find("validate", "k") == stored
    assert stored.files["table.parquet"].sha256 == hashlib.sha256(b"rows").hexdigest()
    assert store.find("validate", "other") is None


def test_a_file_that_is_aside_does_not_change_the_digest(store):
    first = store.put("validate", "a", FILES)

    assert (
        store.put("validate", "b", FILES | {"report.json": Content(b"[]", aside=True)}).digest == first.digest
    )
    assert store.put("validate", "c", FILES | {"table.parquet": Content(b"other")}).digest != first.digest


@pytest.mark.parametrize("name", [*FILES, "artifact.json"])
@pytest.mark.parametrize("content", [None, b"", b"{}x", b"\xff\xfe"])
def test_a_deleted_truncated_or_overwritten_file_makes_an_artifact_unsound(store, name, content):
    stored = store.put("validate", "k", FILES)
    file = store.folder("validate", "k") / name
    file.unlink()
    if content is not None:
        file.write_bytes(content)

    assert store.find("validate", "k") is None
    assert store.put("validate", "k", FILES) == store.find("validate", "k") == stored


def test_an_artifact_under_another_key_s_name_is_not_taken(store):
    store.put("validate", "k", FILES)
    store.folder("validate", "k").rename(store.folder("validate", "other"))

    assert store.find("validate", "other") is None


def test_a_file_that_is_damaged_after_it_was_found_is_not_read(store):
    stored = store.put("validate", "k", FILES)
    (store.folder("validate", "k") / "table.parquet").write_bytes(b"rowz")

    with pytest.raises(PipelineError, match=r"validate/k/table\.parquet is missing or damaged"):
        store.read("validate", "k", stored.digest, "table.parquet", stored.files["table.parquet"])


def test_content_that_a_forced_step_supersedes_stays_readable_for_earlier_runs(store):
    old = store.put("row_scores", "k", {"a": Content(b"old")})
    new = store.put("row_scores", "k", {"a": Content(b"new")})

    assert store.find("row_scores", "k") == new
    assert store.read("row_scores", "k", old.digest, "a", old.files["a"]) == b"old"
    assert store.read("row_scores", "k", new.digest, "a", new.files["a"]) == b"new"


def test_a_write_that_fails_halfway_leaves_nothing(store):
    with pytest.raises(FileNotFoundError):
        store.put("validate", "k", FILES | {"no/such/folder": Content(b"")})

    assert [path for path in store.artifacts.rglob("*") if path.is_file()] == []


def test_what_a_killed_run_was_writing_is_removed_by_the_next(store):
    leftover = store.artifacts / ".staging/abc"
    leftover.mkdir(parents=True)

    with store.lock(on_busy=pytest.fail):
        assert not leftover.exists()


def test_a_file_cannot_be_the_output_folder(tmp_path):
    (tmp_path / "out").write_text("mine")

    with pytest.raises(UsageError, match="a file is in the way"):
        Store(tmp_path / "out").create()
