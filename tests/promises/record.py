"""Write recorded.json from a checkout of commit 0b67ffc. Never record it from later code.

Only the numbers of the default method are renewed, when its estimate improves.

git worktree add ../released 0b67ffc
PYTHONPATH=../released:. python -P -m tests.promises.record
"""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import fushap_lib
from flows.server import Server
from tests.promises import commands, library

COMMIT = "0b67ffc"


def observe():
    seen = {f"simulate: {design}": library.simulated(design) for design in ("I", "II", "III")}
    seen |= {f"sage_values: {name}": library.scored(each) for name, each in library.SAGE_OPTIONS.items()}
    for name, design in library.designs().items():
        for method in (library.DEFAULT, *library.OTHERS):
            seen[f"{method}: {name}"] = library.estimated(design, method)
    seen |= {"flags": commands.flags(), "study keys": commands.study_keys()}
    with tempfile.TemporaryDirectory() as folder, Server() as server, server.connect():
        os.environ["PREFECT_API_URL"] = f"{server.address}/api"
        return seen | commands.session(Path(folder))


def line(name, value):
    short = json.loads(json.dumps(value), parse_float=lambda text: float(f"{float(text):.10g}"))
    return f"{json.dumps(name)}:{json.dumps(short, separators=(',', ':'), allow_nan=False)}"


if __name__ == "__main__":
    head = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=fushap_lib.__path__[0], text=True)
    assert head.startswith(COMMIT), __doc__
    lines = ",\n".join(line(name, value) for name, value in observe().items())
    Path(__file__).with_name("recorded.json").write_text(f"{{\n{lines}\n}}\n")
