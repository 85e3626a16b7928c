"""The design of the paper's NACC application, on NHANES as a stand-in: NACC's data need an agreement."""

from collections.abc import Sequence

from benchmarks.paper import published, real_data, records


def main(argv: Sequence[str] | None = None) -> None:
    arguments = records.parse(__doc__, argv, data=True)
    print("NHANES is a stand-in. The published figures are NACC's, so only their ratios compare.\n")
    real_data.compare("nhanes", published.NACC, arguments)


if __name__ == "__main__":
    main()
