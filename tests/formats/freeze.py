"""Write tests/formats/format-N.zip: a small study of simulated rows, and its output in today's format.

    python -m tests.formats.freeze

Once a format is released its archive must stay as it is: it is what later versions are tested against.
"""

import shutil
import tempfile
from pathlib import Path

from flows.simulated import write_consortium
from fushap_lib import simulate
from tasks.store.manifest import FORMAT
from tests.fixtures.studies import StudyFolder
from tests.tasks.audit.folders import command

# A function, since a pickle would outlive neither this version of scikit-learn nor a reader's trust.
MODEL = 'def predict(table):\n    return table["x1"] + 0.8 * table["x2"] + 0.6 * table["x3"]\n'


def freeze(root):
    """Two published runs. Between them, site2 withdraws and is erased."""
    sizes = {"complete_rows": 60, "partial_rows": 60, "target_rows": 60}
    write_consortium(root, simulate("I", partial_sites=2, features=4, **sizes), ".csv")
    study = StudyFolder(root)
    (root / "model.joblib").unlink()
    (root / "model.py").write_text(MODEL)
    study.edit(name="simulated", model={"function": "model:predict", "trusted": True})
    assert study.run().manifest.status == "published"

    study.edit(sites={name: site for name, site in study.settings()["sites"].items() if name != "site2"})
    study.file("site2").unlink()
    assert study.run().manifest.status == "published"
    assert command(study.out, "prune", "--site", "site2").status == 0
    (study.out / ".lock").unlink(missing_ok=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        freeze(Path(folder))
        shutil.make_archive(Path(__file__).with_name(f"format-{FORMAT}"), "zip", folder)
