"""The settings of a run, read from the study in its manifest."""

from dataclasses import fields

from fushap_lib.options import Options, TimeToEvent
from tasks.store.manifest import Manifest


def outcome(manifest: Manifest) -> str:
    if event := timed(manifest):
        return f"{event.event} by time {event.horizon:,g}"
    declared = manifest.study["outcome"]
    return str(declared["name"] if isinstance(declared, dict) else declared)


def timed(manifest: Manifest) -> TimeToEvent | None:
    declared = manifest.study["outcome"]
    return TimeToEvent(**declared) if isinstance(declared, dict) and "horizon" in declared else None


def options(manifest: Manifest) -> Options:
    """The options, which know their own defaults. The loss is left out: the result names the one used."""
    names = [field.name for field in fields(Options) if field.name != "loss"]
    return Options(**{name: manifest.study[name] for name in names if manifest.study.get(name) is not None})


def in_force(manifest: Manifest) -> dict[str, object]:
    """The settings that bear on the numbers, with defaults filled in, by their keys in the study file."""
    chosen = options(manifest)
    fuses = chosen.facts.fuses
    loss = manifest.study.get("loss")
    settings = {
        "method": chosen.method,
        "seed": chosen.seed,
        "loss": loss["function"] if isinstance(loss, dict) else loss,
        "removal": chosen.removal,
        "coalitions": chosen.coalitions,
        "exact": chosen.exact or None,
        "screen": chosen.screen if fuses else None,
        "alpha": chosen.level if fuses and chosen.screen else None,
        "permutations": chosen.permutations if chosen.facts.permutes and chosen.screen else None,
        "calibration": chosen.calibrates if fuses else None,
        "population": ", ".join(chosen.population)
        if isinstance(chosen.population, tuple)
        else chosen.population,
        "trained_on": ", ".join(chosen.trained_on) or None,
        "gaps": chosen.gaps if chosen.gaps != "drop" else None,
        "weight": chosen.weight,
        "cluster": manifest.study.get("cluster"),
    }
    return {
        key: str(value).lower() if isinstance(value, bool) else value
        for key, value in settings.items()
        if value is not None
    }
