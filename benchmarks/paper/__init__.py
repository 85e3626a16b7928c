"""The paper's experiments and applications. docs/benchmarks/paper.md has the commands and the results."""
