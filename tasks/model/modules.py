"""Import the Python files beside a study, without letting them linger or shadow anything."""

import builtins
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import invalidate_caches
from importlib.machinery import (
    EXTENSION_SUFFIXES,
    ExtensionFileLoader,
    FileFinder,
    ModuleSpec,
    PathFinder,
    SourceFileLoader,
)
from importlib.util import find_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any, Self

OUR_PACKAGES = ("data_contracts", "flows", "fushap_lib", "tasks")
_ALIAS = "_fushap_study_"

_importing = threading.RLock()  # all threads share the import system


class StudyModules:
    """The modules of one folder, read afresh by each instance. One whose name is taken gets an alias."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder.resolve()
        self._names: set[str] = set()
        self._loaded: dict[str, ModuleType] = {}

    def import_name(self, module: str) -> str:
        """The name under which to import one of the folder's modules."""
        return _ALIAS + module if self._is_taken(module.partition(".")[0]) else module

    @contextmanager
    def importable(self) -> Iterator[Self]:
        """Only within this block does the process know of the modules."""
        with _importing:
            if self in sys.meta_path:
                yield self
                return
            invalidate_caches()
            others = {name: sys.modules[name] for name in self._names if name in sys.modules}
            sys.modules.update(self._loaded)
            # A new list each time: another thread may be going through the old one, and would skip a finder.
            sys.meta_path = [self, *sys.meta_path]
            try:
                yield self
            finally:
                sys.meta_path = [finder for finder in sys.meta_path if finder is not self]
                self._loaded = {name: sys.modules.pop(name) for name in self._names if name in sys.modules}
                sys.modules.update(others)

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """Called by the import system."""
        if path is not None:
            spec = find_in(path, name) if name.partition(".")[0] in self._names else None
        else:
            spec = find_in([str(self._folder)], name.removeprefix(_ALIAS))
        if spec is None or (path is None and self._is_taken(name)):
            return None
        self._names.add(name)
        places = spec.submodule_search_locations
        if spec.origin is None:  # a folder without __init__.py
            package = ModuleSpec(name, None, is_package=True)
            package.submodule_search_locations = list(places or ())
            return package
        loader: Any = self if spec.origin.endswith(".py") else spec.loader
        return spec_from_file_location(name, spec.origin, loader=loader, submodule_search_locations=places)

    def create_module(self, spec: ModuleSpec) -> None:
        """Called by the import system, which then makes a plain module."""

    def exec_module(self, module: ModuleType) -> None:
        """Run the source. Cached bytecode would miss an edit of the same length within the same second."""
        file = str(module.__file__)
        vars(module)["__builtins__"] = vars(builtins) | {"__import__": self._import}
        exec(compile(Path(file).read_bytes(), file, "exec", dont_inherit=True), vars(module))

    def _import(self, *arguments: Any, **keywords: Any) -> ModuleType:
        """The modules' own `import` statement, which finds their neighbours also when it runs later."""
        try:
            return __import__(*arguments, **keywords)
        except ImportError:
            with self.importable():
                return __import__(*arguments, **keywords)

    def _is_taken(self, name: str) -> bool:
        if name in OUR_PACKAGES or name in sys.stdlib_module_names or name in sys.modules:
            return True
        elsewhere = [entry for entry in sys.path if Path(entry).resolve() != self._folder]
        spec = PathFinder.find_spec(name, elsewhere)
        return spec is not None and spec.origin is not None


def find_in(folders: Sequence[str], name: str) -> ModuleSpec | None:
    """Where a module lies among these folders, as they are now. Nothing is imported."""
    loaders = ((ExtensionFileLoader, EXTENSION_SUFFIXES), (SourceFileLoader, [".py"]))
    specs = (FileFinder(str(Path(folder).absolute()), *loaders).find_spec(name) for folder in folders)
    return next((spec for spec in specs if spec is not None), None)


def locate(module: str, folder: Path) -> ModuleSpec | None:
    """Where a module lies: beside the study, or else on Python's path. Nothing is imported."""
    top, *inner = module.split(".")
    spec = find_in([str(folder)], top)
    if spec is None or (spec.origin is None and not inner):
        spec = getattr(sys.modules[top], "__spec__", None) if top in sys.modules else find_spec(top)
    for name in inner:
        spec = spec and find_in(list(spec.submodule_search_locations or ()), name)
    return spec
