"""What changed since the last published run, from the two manifests."""

from dataclasses import dataclass
from pathlib import Path

from tasks.errors import PipelineError
from tasks.store.manifest import Attribution, Manifest, read_manifest


@dataclass(frozen=True)
class Shift:
    """A feature of both runs."""

    before: Attribution
    now: Attribution

    @property
    def change(self) -> float:
        return self.now.value - self.before.value

    @property
    def outside(self) -> bool:
        """Whether the value has left the earlier interval by more than rounding."""
        low, high = self.before.ci_low, self.before.ci_high
        return low is not None and high is not None and not low - 1e-12 <= self.now.value <= high + 1e-12


@dataclass(frozen=True)
class Changes:
    earlier: Manifest
    shifts: list[Shift]
    new_features: list[str]
    gone_features: list[str]
    new_sites: list[str]
    gone_sites: list[str]
    new_data: list[str]
    now_used: list[str]
    now_left_out: list[str]
    settings: list[str]
    new_model: bool
    new_versions: list[str]


def changes_since(previous: Path, manifest: Manifest) -> Changes | None:
    """The changes, or None if the earlier run cannot be read: that must not stop this one."""
    try:
        earlier = read_manifest(previous)
    except (PipelineError, OSError):
        return None
    before, now = ({row.feature: row for row in run.attributions} for run in (earlier, manifest))
    was, used = ({row.site: row.included for row in run.sites} for run in (earlier, manifest))
    both = [site for site in used if site in was]
    keys = (earlier.study.keys() | manifest.study.keys()) - {"sites", "model"}
    return Changes(
        earlier=earlier,
        shifts=[Shift(before[f], now[f]) for f in sorted(now, key=lambda f: now[f].rank) if f in before],
        new_features=[feature for feature in now if feature not in before],
        gone_features=[feature for feature in before if feature not in now],
        new_sites=[site for site in used if site not in was],
        gone_sites=[site for site in was if site not in used],
        new_data=[site for site in both if _table_changed(site, earlier, manifest)],
        now_used=[site for site in both if used[site] and not was[site]],
        now_left_out=[site for site in both if was[site] and not used[site]],
        settings=sorted(key for key in keys if earlier.study.get(key) != manifest.study.get(key))
        + [f"sites.{site}" for site in both if _declared(earlier, site) != _declared(manifest, site)],
        new_model=earlier.model != manifest.model,
        new_versions=[name for name, v in manifest.versions.items() if earlier.versions.get(name, v) != v],
    )


def _table_changed(site: str, *runs: Manifest) -> bool:
    """A site that broke its contract has no table to compare."""
    return len({step.digest for run in runs if (step := run.step("validate", site)) and step.done}) > 1


def _declared(manifest: Manifest, site: str) -> object:
    return manifest.study.get("sites", {}).get(site)
