"""The command line that every example's prepare.py has."""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path

EXAMPLES = Path(__file__).resolve().parent


def parse(
    description: str, argv: Sequence[str] | None, patterns: Sequence[str], source: str
) -> tuple[list[Path], Path]:
    """The data folder's one file for each pattern, and the output folder. `source` offers the files."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("out", type=Path, help="the folder to write to")
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("FUSHAP_DATA"),
        help=f"the folder that holds {Path(patterns[0]).parent}/ (default: FUSHAP_DATA)",
    )
    arguments, files = parser.parse_args(argv), []
    for pattern in patterns:
        found = [file for file in arguments.data.glob(pattern) if file.is_file()] if arguments.data else []
        if len(found) != 1:
            parser.error(
                f"--data or FUSHAP_DATA must name a folder with one file {pattern}. Get it from {source}"
            )
        files += found
    if arguments.out.resolve().parent == EXAMPLES:
        parser.error("choose an output folder other than an example's own")
    return files, arguments.out
