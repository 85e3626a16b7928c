"""What changed since the last published run, as the report lists it."""

from pathlib import Path
from typing import Any

from tasks.errors import PipelineError
from tasks.store.diff import diff
from tasks.store.manifest import Manifest, read_manifest


def changes_since(previous: Path, manifest: Manifest) -> dict[str, Any] | None:
    """The changes, or None if the earlier run cannot be read: that must not stop this one."""
    try:
        earlier = read_manifest(previous)
    except (PipelineError, OSError):
        return None
    found = diff(earlier, manifest)
    sites, moves = found.verdicts, found.attributions
    turned = {c.site: c.after.included for c in sites if c.before and c.after}
    # A site that broke its contract has no table to compare.
    tables = [c for c in found.inputs if c.site and c.before and c.after]
    places = [change.keys for change in found.settings]
    settings = sorted({keys[0] for keys in places} - {"sites", "model"})
    settings += dict.fromkeys(f"sites.{keys[1]}" for keys in places if keys[0] == "sites")
    lists = {
        "Data changed at": [c.site for c in tables if c.before != c.after],
        "Sites added": [c.site for c in sites if c.before is None],
        "Sites removed": [c.site for c in sites if c.after is None],
        "Left out now, and used before": [site for site, used in turned.items() if not used],
        "Used now, and left out before": [site for site, used in turned.items() if used],
        "Features added": [move.feature for move in moves if move.before is None],
        "Features removed": [move.feature for move in moves if move.after is None],
        "Settings changed": settings,
        "Software updated": [c.name for c in found.versions if c.before and c.after],
    }
    return {
        "earlier": earlier,
        "moves": [move for move in moves if move.before and move.after],
        "lists": lists,
        "new_model": earlier.model != manifest.model,
        "new_scale": "loss" in settings or "outcome" in settings,
    }
