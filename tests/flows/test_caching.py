"""What a run computes again, and what it records."""

import shutil
import stat
import zlib

import pytest

from tasks.errors import UsageError
from tasks.store.folder import Store
from tasks.store.hashes import hash_file
from tests.fixtures.studies import STEPS, InProcess, steps_with
from tests.flows.runs import LAST_TWO, assert_same, estimate, latest, steps_of, use_function


def test_a_second_run_computes_nothing_and_publishes_nothing(published):
    first = latest(published)

    second = published.run()

    assert (second.manifest.status, second.manifest.run_id) == ("unchanged", first.run_id)
    assert {record.status for record in second.manifest.steps} == {"cached"}
    assert second.manifest.attributions == first.attributions
    assert [run.name for run in (published.out / "runs").iterdir()] == [first.run_id]


def test_a_new_file_recomputes_only_that_site_s_steps_and_the_last_two(published):
    published.deliver("site1", published.table("site1")[:250])

    run = published.run()

    assert steps_with("computed", run) == steps_of("site1") | LAST_TWO
    assert_same(run, estimate(published))


def test_a_file_saved_again_with_the_same_table_is_only_validated(published):
    table = published.table("site1")
    table[table.columns[::-1]].assign(note="resent").to_parquet(published.root / "data/site1.parquet")
    published.edit_site("site1", path="data/site1.parquet")

    assert steps_with("computed", published.run()) == {("validate", "site1"), ("publish", None)}


def test_going_back_to_an_earlier_delivery_only_publishes(published):
    first, original = latest(published), published.file("site1").read_bytes()
    published.deliver("site1", published.table("site1")[:250])
    published.run()
    published.file("site1").write_bytes(original)

    run = published.run()

    assert steps_with("computed", run) == {("publish", None)}
    assert latest(published).attributions == first.attributions


def test_the_order_of_sites_changes_no_step_s_key(published):
    published.edit(sites=dict(reversed(published.settings()["sites"].items())))

    assert steps_with("computed", published.run()) == {("publish", None)}


def test_a_setting_recomputes_only_the_steps_that_read_it(published):
    published.edit(screen=False)

    assert steps_with("computed", published.run()) == {("screen", "site1"), ("screen", "site2")} | LAST_TWO


def test_a_function_is_keyed_by_its_source_and_by_its_predictions(published):
    slope = published.root / "slope.txt"
    slope.write_text("1")
    source = f"def predict(rows):\n    return float(open({str(slope)!r}).read()) * rows.x1 + rows.x3\n"
    use_function(published, source)
    published.run()
    assert published.run().manifest.status == "unchanged"

    slope.write_text("2")
    assert_same(published.run(), estimate(published, lambda rows: 2.0 * rows.x1 + rows.x3))

    use_function(published, source + "# edited\n")
    assert steps_with("computed", published.run()) == {("row_scores", None), ("publish", None)}


@pytest.mark.parametrize("compress", [0, 3])
def test_a_pickle_that_calls_a_module_beside_the_study_is_keyed_by_its_predictions(published, compress):
    module = published.root / "own_steps.py"
    module.write_text("def predict(rows):\n    return rows.x1\n")
    pickled = b"\x80\x02cown_steps\npredict\n."
    (published.root / "model.joblib").write_bytes(zlib.compress(pickled, compress) if compress else pickled)
    published.run()

    module.write_text("def predict(rows):\n    return rows.x3\n")

    assert_same(published.run(), estimate(published, lambda rows: rows.x3))


def test_new_code_recomputes_its_steps(published, monkeypatch):
    from tasks.store import hashes

    monkeypatch.setattr(
        hashes, "_version", lambda name, real=hashes._version: "99" if name == "skops" else real(name)
    )
    hashes.hash_code.cache_clear()
    try:
        assert steps_with("computed", published.run()) == {("row_scores", None), ("publish", None)}
    finally:
        hashes.hash_code.cache_clear()


def test_every_recomputed_artifact_is_the_same_to_the_byte(published):
    first = latest(published)
    shutil.rmtree(published.out / "artifacts")

    run = published.run()

    assert steps_with("cached", run) == {("publish", None)}
    assert [record.files for record in run.manifest.steps] == [record.files for record in first.steps]


def test_chunks_give_the_same_bytes_as_one_task(published):
    first, runner = latest(published), InProcess(spread=True)

    run = published.run("row_scores", runner=runner)

    assert "row_scores (chunk 2 of 2)" in runner.names
    assert run.manifest.step("row_scores").files == first.step("row_scores").files
    assert not (published.out / "artifacts/chunks").exists()


@pytest.mark.parametrize("step", STEPS)
def test_force_recomputes_that_step_alone(published, step):
    run = published.run(step)

    assert {name for name, _ in steps_with("computed", run)} == {step}
    assert run.manifest.status == ("published" if step == "publish" else "unchanged")


def test_an_unknown_step_cannot_be_forced(published):
    with pytest.raises(UsageError, match="no step 'scores'"):
        published.run("scores")


@pytest.mark.parametrize("step", STEPS[:-1])
def test_a_damaged_artifact_is_computed_anew(published, step):
    record = next(record for record in latest(published).steps if record.step == step)
    file = published.out / "artifacts" / step / record.key / min(n for n in record.files if "parquet" in n)
    sound = file.read_bytes()
    file.write_bytes(sound[:40] + bytes([sound[40] ^ 1]) + sound[41:])

    assert steps_with("computed", published.run()) == {(step, record.site)}
    assert file.read_bytes() == sound


@pytest.mark.parametrize(
    "file", ["attributions.csv", "report.html", "manifest.json", "checksums.txt", "../../latest.json"]
)
def test_a_damaged_published_file_is_published_anew(published, file):
    first = latest(published)
    (published.out / "runs" / first.run_id / file).write_text("{")

    run = published.run()

    assert steps_with("computed", run) == {("publish", None)}
    assert latest(published).run_id == run.manifest.run_id != first.run_id


def test_the_manifest_ties_every_file_to_the_steps_that_read_it(published):
    manifest, store = latest(published), Store(published.out)

    for record in manifest.steps:
        folder = (
            store.runs / manifest.run_id
            if record.step == "publish"
            else store.folder(record.step, record.key)
        )
        assert {name: hash_file(folder / name) for name in record.files} == {
            name: file.sha256 for name, file in record.files.items()
        }
        assert any(name.endswith(".parquet") for name in record.files)
        assert all(manifest.step(read.step, read.site).digest == read.digest for read in record.upstream)
    assert {"suite.json", "results.json"} < set(manifest.step("validate", "site1").files)
    assert manifest.step("validate", "site1").rows == 300
    stored = store.artifacts / "model" / manifest.model.sha256 / "model.joblib"
    assert stored.read_bytes() == (published.root / "model.joblib").read_bytes()


def test_rows_are_private_and_a_run_s_folder_has_no_absolute_path(study_folder):
    study_folder.edit_site("site1", path=str(study_folder.file("site1")))
    study_folder.edit(model={"path": str(study_folder.root / "model.joblib"), "trusted": True})

    run = study_folder.run()

    assert stat.S_IMODE((study_folder.out / "artifacts").stat().st_mode) == 0o700
    for file in (*run.directory.iterdir(), study_folder.out / "latest.json"):
        assert str(study_folder.root.parent).encode() not in file.read_bytes()
