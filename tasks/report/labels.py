"""A result under its features' labels, for the page and the charts. The tables keep the columns' names."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

from fushap_lib.result import Result
from tasks.store.manifest import Manifest

_BY_FEATURE = ("table", "simultaneous", "between_sites", "without_partial", "single_site")


def labels_of(manifest: Manifest, result: Result) -> dict[str, str]:
    """A label that would not tell its feature from another gets the column's name too."""
    declared = manifest.study.get("features")
    features = declared if isinstance(declared, dict) else {}
    labels = {name: (features.get(name) or {}).get("label") or name for name in result.table.index}
    uses = Counter(labels.values())
    return {
        name: label if uses[label] == 1 or label == name else f"{label} ({name})"
        for name, label in labels.items()
    }


def labelled(result: Result, labels: Mapping[str, str]) -> Result:
    return replace(
        result,
        **{name: getattr(result, name).rename(index=labels) for name in _BY_FEATURE},
        covariance=result.covariance.rename(index=labels, columns=labels),
        leave_one_out=result.leave_one_out.rename(columns=labels),
        missing={
            site: tuple(labels.get(name, name) for name in block) for site, block in result.missing.items()
        },
        by_site=result.by_site.rename(index=labels, level=-1) if len(result.by_site) else result.by_site,
    )
