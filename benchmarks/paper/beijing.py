"""The paper's partition of Beijing's stations, with linear, forest, boosted and neural models."""

from collections.abc import Sequence

from benchmarks.paper import published, real_data, records


def main(argv: Sequence[str] | None = None) -> None:
    real_data.compare("beijing", published.BEIJING, records.parse(__doc__, argv, data=True))


if __name__ == "__main__":
    main()
