"""A run's progress, on the terminal."""

from data_contracts.study import Study
from flows.cli import terminal
from tasks.plan import plan


class Display(terminal.Progress):
    def __init__(self, study: Study) -> None:
        super().__init__(plan(study))

    def waiting(self, text: str) -> None:
        terminal.log(text)
