"""The `fushap` command, held at the worst moment of one step: `python pausing.py STEP FLAG ARGUMENTS...`.

When the step's files are staged and about to take their place, it creates the file FLAG, and goes on once
that is removed. It is held at every site, while steps that do not need it go on. The step "latest" is the
moment between a run's folder and latest.json.
"""

import os
import sys
import threading
import time
from pathlib import Path

from flows.cli import main


def pause_before_renames(step, flag):
    def hook(event, arguments):
        if event == "os.rename" and reached(Path(os.fsdecode(arguments[1]))):
            with pausing:
                if not paused:
                    paused.append(True)
                    flag.touch()
            while flag.exists():
                time.sleep(0.05)

    def reached(target):
        if step == "latest":
            return target.name == "latest.json"
        return target.parent.name == ("runs" if step == "publish" else step)

    paused, pausing = [], threading.Lock()
    sys.addaudithook(hook)


if __name__ == "__main__":
    pause_before_renames(sys.argv[1], Path(sys.argv[2]))
    sys.exit(main(sys.argv[3:]))
