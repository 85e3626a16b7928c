"""Time a pickled call of `fushap_lib` in a process of its own, with whichever checkout is on the path."""

import pickle
import sys
import time

import fushap_lib


def main() -> None:
    function, arguments, repeats = pickle.load(sys.stdin.buffer)
    call, seconds = getattr(fushap_lib, function), []
    for _ in range(repeats):
        start = time.process_time()
        result = call(**arguments)
        seconds.append(time.process_time() - start)
    pickle.dump((fushap_lib.__file__, seconds, result.table["value"].to_numpy()), sys.stdout.buffer)


if __name__ == "__main__":
    main()
