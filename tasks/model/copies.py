"""The study's model and loss function: their stored copies, their hashes, and the model's features."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from data_contracts.errors import StudyError
from data_contracts.study import LossFunction, Study, loading
from fushap_lib.errors import ModelError, UntrustedModelError
from tasks.errors import PipelineError
from tasks.job import Job, Setting, hash_delivery, options_of, schema_of
from tasks.model.files import Warn, function_source, load_model
from tasks.model.imports import Imports, pickled_modules
from tasks.store.folder import Store
from tasks.store.hashes import has_hash, hash_bytes, hash_code, hash_json
from tasks.store.manifest import Manifest, StoredModel

MODEL = "model"  # in artifacts/

_PROBE_ROWS = 256


def identify(study: Study, store: Store, *, keep: bool) -> Setting:
    """Hash the model and the loss function and, to `keep` them, copy them into the store."""

    def stored(file: str, content: bytes, function: str | None = None) -> StoredModel:
        copy = StoredModel(file=file, sha256=hash_bytes(content), function=function)
        if keep:
            store.put_file(copy_of(store, copy), content)
        return copy

    def stored_function(place: str, function: str) -> StoredModel:
        try:
            source = function_source(function, study.folder)
        except ModelError as error:
            raise StudyError(f"{place}.function: {error}") from None
        return stored(f"{function.partition(':')[0].rpartition('.')[2]}.py", source, function)

    if study.model.function is not None:
        model = stored_function("model", study.model.function)
    else:
        model = stored(Path(study.model.file or "").name, _read_model(study))
    loss = stored_function("loss", study.loss.function) if isinstance(study.loss, LossFunction) else None
    return Setting(study, store, model, loss)


def copy_of(store: Store, model: StoredModel) -> Path:
    return store.folder(MODEL, model.sha256) / model.file


def load(setting: Setting, warn: Warn = warnings.warn) -> object:
    """The very model that the keys hash."""
    study, model = setting.study, setting.model
    assert model is not None
    if model.function is not None:
        return _load_function(setting, model, study.model.trusted)
    return load_model(
        path=_file(setting, model),
        function=None,
        trusted=study.model.trusted,
        folder=study.folder,
        link=study.model.link,
        warn=warn,
    )


def load_in_place(study: Study) -> tuple[object, Any]:
    """The model, and the loss if it is a function, for a command that keeps no copies."""
    model, folder, loss = study.model, study.folder, None
    path = None if model.file is None else folder / model.file
    if path is not None and not path.is_file():
        raise StudyError(
            f"model.{'path' if model.path else 'coefficients'}: there is no file {model.file}.\n"
            "  The path is relative to the study file."
        )
    if isinstance(study.loss, LossFunction):
        loss = load_model(path=None, function=study.loss.function, trusted=study.loss.trusted, folder=folder)
    try:
        return load_model(
            path=path, function=model.function, trusted=model.trusted, folder=folder, link=model.link
        ), loss
    except UntrustedModelError as error:
        raise StudyError(f"model: {error}") from None


def load_loss(setting: Setting) -> Any:
    loss = setting.study.loss
    if setting.loss is None or not isinstance(loss, LossFunction):
        return None
    return _load_function(setting, setting.loss, loss.trusted)


def fingerprint(job: Job) -> str:
    """The hash of the model's file, and of the code that it or the loss function imports.

    The user's code may also read files, so then what it gives for some fixed rows counts as well.
    """
    setting, model = job.setting, job.setting.model
    study = setting.study
    assert model is not None
    modules = [copy.function.partition(":")[0] for copy in (model, setting.loss) if copy and copy.function]
    runs_code = bool(modules)
    if study.model.path is not None and study.model.trusted:
        modules += pickled_modules(_file(setting, model).read_bytes(), study.folder)
    imports, results = Imports(study.folder).follow(modules), []
    if runs_code or imports.own:
        results = _probe(job)
        imports = Imports(study.folder).follow(modules)  # loading it may have extended Python's path
    parts = [model.function, study.model.link, imports.hashes, results]
    return hash_json([model.sha256, *parts]) if any(parts) else model.sha256


def _probe(job: Job) -> list[str]:
    """Hashes of the predictions for some rows of a complete site, and of a loss function's losses there."""
    from fushap_lib.follow_up import EVENT
    from fushap_lib.scoring.labels import encode_outcome
    from fushap_lib.scoring.losses import make_loss
    from fushap_lib.scoring.model import Model
    from fushap_lib.threads import one_blas_thread
    from tasks.inputs import read_site

    study, loss = job.setting.study, load_loss(job.setting)
    site = read_site(job, min(study.sites_with("complete")))
    some = slice(None, None, -(-site.rows // _PROBE_ROWS))
    with one_blas_thread():
        model = Model(
            load(job.setting), site.features, schema_of(study), options_of(study, loss), site.outcome
        )
        results = [predictions := model.predict(site.features.iloc[some])]
        if loss is not None:
            # A censored row has no outcome yet, and any will do here.
            known = site.outcome if site.follow_up is None else site.follow_up["status"] == EVENT
            outcome = encode_outcome(known, model.classes, site.name)[some]
            results.append(
                make_loss(loss, bool(model.classes), predictions[0]).terms(predictions[:, None], outcome)
            )
    # In single precision, since a model that sums on several threads rounds differently each time.
    return [hash_bytes(numbers.astype("float32").tobytes()) for numbers in results]


def with_features(setting: Setting, latest: Manifest | None) -> tuple[Setting, str | None]:
    """Fill in the features if the study names none, and give the hash of what they were found from.

    Finding them loads the model and reads the complete site, so the latest run's are used while they hold.
    """
    study = setting.study
    if study.features:
        return setting, None
    by_paths = {study.paths_at(site): site for site in study.sites_with("complete")}
    files = [hash_delivery(study, site) for site in by_paths.values()]
    code = [hash_code("validate"), hash_code("row_scores")]
    origin = hash_json([setting.model and setting.model.sha256, files, code, study.model_dump(mode="json")])
    if latest is not None and latest.features_from == origin:
        features = Study.model_validate(latest.study).features
    else:
        from data_contracts.checks.discover import default_features
        from fushap_lib.scoring.facts import ModelFacts

        features = default_features(study, ModelFacts(load(setting)))
    return replace(setting, study=loading.with_features(study, features)), origin


def _file(setting: Setting, model: StoredModel) -> Path:
    places = [copy_of(setting.store, model)]
    if not setting.stored_only:
        places.append(setting.study.folder / (setting.study.model.file or ""))  # `status` makes no copy
    for path in places:
        if has_hash(path, model.sha256):
            return path
    raise PipelineError(
        f"The stored copy of {model.file} is missing or damaged. `fushap run` copies it anew."
    )


def _read_model(study: Study) -> bytes:
    try:
        return (study.folder / (study.model.file or "")).read_bytes()
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, PermissionError) as error:
        raise StudyError(
            f"model.{'path' if study.model.path else 'coefficients'}: {study.model.file} cannot be read: "
            f"{error.strerror}.\n  The path is relative to the study file."
        ) from None


def _load_function(setting: Setting, stored: StoredModel, trusted: bool) -> object:
    assert stored.function is not None
    function, folder = stored.function, setting.study.folder
    if setting.stored_only:
        folder = copy_of(setting.store, stored).parent
        if not _has_source(function, folder, stored):  # else it is the copy, or an installed package's
            function = f"{Path(stored.file).stem}:{function.partition(':')[2]}"
    if not _has_source(function, folder, stored):
        raise PipelineError(f"{stored.file} has changed since the run began. Run again.")
    return load_model(path=None, function=function, trusted=trusted, folder=folder)


def _has_source(function: str, folder: Path, stored: StoredModel) -> bool:
    try:
        return hash_bytes(function_source(function, folder)) == stored.sha256
    except ModelError:
        return False
