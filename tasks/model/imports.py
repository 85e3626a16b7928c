"""The code that a function or a pickle imports, found without running any of it."""

import ast
import bz2
import io
import lzma
import re
import sys
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from importlib.machinery import ModuleSpec
from importlib.util import resolve_name
from pathlib import Path

from fushap_lib.scoring.libraries import COMPRESSED, LIBRARIES
from tasks.model.modules import OUR_PACKAGES, find_in, locate
from tasks.store.hashes import hash_bytes

# The key of the row scores has the versions of these already.
_IN_THE_KEY = {*OUR_PACKAGES, *LIBRARIES, "numpy", "pandas", "scipy", "pyarrow", "joblib", "skops", "numba"}
_INSTALLED = {"site-packages", "dist-packages"}
_COMPUTED_IMPORT = (
    rb"import_module|__import__|spec_from_file_location|runpy|\bexec\("  # may reach any neighbour
)
# A module before a class or a function: in newer pickles, in older ones, and in a skops file.
_MODULES = (
    rb"\x8c.([\w.]+)\x94(?:\x95.{8})?(?:\x8c.[\w.<>]+\x94|h.|j....)\x93",
    rb"c([\w.]+)\n[\w.]+\n",
    rb'"__module__": "([\w.]+)"',
)


@dataclass
class Imports:
    """What some modules import, and they themselves.

    Attributes:
        own: the user's modules, each after those that it imports, with its file and that file's hash.
        installed: a hash for each other package, which changes when it is installed anew with a change.
    """

    folder: Path
    own: dict[str, tuple[Path, str]] = field(default_factory=dict)
    installed: dict[str, str] = field(default_factory=dict)
    _seen: set[str] = field(default_factory=set)

    @property
    def hashes(self) -> dict[str, str]:
        return {name: sha256 for name, (_, sha256) in self.own.items()} | self.installed

    def follow(self, modules: Iterable[str]) -> "Imports":
        for module in modules:
            parts = module.split(".")
            for name in (".".join(parts[: depth + 1]) for depth in range(len(parts))):
                if name not in self._seen and all(map(str.isidentifier, parts)):
                    self._seen.add(name)
                    self._add(name)
        return self

    def _add(self, name: str) -> None:
        top = name.partition(".")[0]
        known = top in _IN_THE_KEY or top in sys.stdlib_module_names
        if top in (*self.installed, "__main__") or (known and find_in([str(self.folder)], top) is None):
            return
        if (spec := locate(name, self.folder)) is None or not spec.has_location or spec.origin is None:
            return
        file = Path(spec.origin)
        if name == top and (record := _record(file, top)):
            self.installed[top] = record
            return
        with suppress(OSError):
            source = file.read_bytes()
            self.follow(_imported(source, spec, name) if file.suffix == ".py" else ())
            if re.search(_COMPUTED_IMPORT, source):
                self.follow(_beside(self.folder))
            self.own[name] = (file, hash_bytes(source))


def pickled_modules(content: bytes, folder: Path) -> list[str]:
    """The modules that a file of Python objects may name. It holds the names of classes, not their code."""
    beside = _beside(folder)
    if (plain := _unpacked(content)) is None:
        return beside
    named = {name.decode() for pattern in _MODULES for name in re.findall(pattern, plain, re.DOTALL)}
    # A pickle can also hold a module's name as any other text.
    return sorted(named | {name for name in beside if name.encode() in plain})


def _beside(folder: Path) -> list[str]:
    files = [*folder.glob("*.py"), *folder.glob("*/*.py")]
    return sorted(".".join(path.relative_to(folder).with_suffix("").parts) for path in files)


def _unpacked(content: bytes) -> bytes | None:
    try:
        if content.startswith(b"PK"):
            return zipfile.ZipFile(io.BytesIO(content)).read("schema.json")
        if not re.match(COMPRESSED, content):
            return content
        if content.startswith((b"\x78", b"\x1f")):
            return zlib.decompress(content, wbits=47)  # zlib or gzip
        return bz2.decompress(content) if content.startswith(b"BZh") else lzma.decompress(content)
    except (OSError, KeyError, ValueError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile):
        return None


def _imported(source: bytes, spec: ModuleSpec, name: str) -> Iterator[str]:
    """Wherever the statement stands, in a function or a branch too."""
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):
        return  # importing it will say so
    package = name if spec.submodule_search_locations is not None else name.rpartition(".")[0]
    for node in nodes:
        with suppress(ImportError):  # a relative import outside a package
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), package)
                yield from (module, *(f"{module}.{alias.name}" for alias in node.names))
            elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(
                ("import_module", "__import__")
            ):
                texts = [a.value for a in node.args[:1] if isinstance(a, ast.Constant)]
                yield from (resolve_name(text, package) for text in texts if isinstance(text, str))


def _record(file: Path, package: str) -> str | None:
    """The hash of pip's list of an installed package's files, which has the hash of each."""
    site = next((parent for parent in file.parents if parent.name in _INSTALLED), None)
    if site is None:
        return None
    listed = re.compile(rb"^%s[/.].*,sha256=.*" % re.escape(package.encode()), re.MULTILINE)
    records = sorted(site.glob("*.dist-info/RECORD"))
    lines = [line for path in records for line in _lines(path, path.stat().st_mtime_ns, listed)]
    return hash_bytes(b"\n".join(lines)) if lines else None


@cache
def _lines(record: Path, changed: int, pattern: re.Pattern[bytes]) -> list[bytes]:
    return pattern.findall(record.read_bytes())
