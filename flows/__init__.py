"""The flows that chain the tasks, and the `fushap` command."""
