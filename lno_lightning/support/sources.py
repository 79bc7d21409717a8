"""Finding a module, and reading what it defines, without running it."""

import ast
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, resolve_name
from pathlib import Path

_DEEPEST = 16  # parts of a dotted name; `a = a.b` would lengthen one without end

# Where else a user's modules may be. It joins `sys.path` only when one is needed, since a file
# there would otherwise answer any library's optional import.
working_folder: ContextVar[str | None] = ContextVar("working_folder", default=None)


def put_installed_first() -> None:
    """Move the working folder to the end of `sys.path`, if it is there."""
    sys.path.sort(key=lambda entry: Path(entry).resolve() == Path.cwd().resolve())


@contextmanager
def installed_first() -> Iterator[None]:
    before = list(sys.path)
    put_installed_first()
    try:
        yield
    finally:
        sys.path[:] = before + [entry for entry in sys.path if entry not in before]


def reach(name: str) -> None:
    """Make a dotted name importable, if the working folder alone holds its package."""
    top, folder = name.partition(".")[0], working_folder.get()
    if folder and folder not in sys.path and PathFinder.find_spec(top, [folder]):
        installed = _installed(top)
        if installed is None or installed.origin is None:
            sys.path.append(folder)


def find(module: str) -> ModuleSpec | None:
    """Like `importlib.util.find_spec`, which however imports every package on the way."""
    top, *rest = parts = module.split(".")
    if not all(part.isidentifier() for part in parts):
        return None
    spec, folder = _installed(top), working_folder.get()
    if folder and (spec is None or spec.origin is None):  # a namespace package may span both
        spec = PathFinder.find_spec(top, [*sys.path, folder]) or spec
    for part in rest:
        spec = spec and PathFinder.find_spec(part, list(spec.submodule_search_locations or ()))
    return spec


def loaded(module: str, name: str) -> object:
    """A module's attribute, if that needs no import; a lazy package's `getattr` could do one."""
    return getattr(sys.modules.get(module), "__dict__", {}).get(name)


def defines(module: str, name: str, base: type) -> bool:
    """Whether a class statement makes `module.name` a subclass of `base`.

    Imports and aliases are followed. A base class that is computed gets the benefit of the doubt.
    """
    return _leads_to(f"{module}.{name}", base, set())


def _installed(top: str) -> ModuleSpec | None:
    with suppress(ImportError, ValueError):
        return find_spec(top)
    return None


def _leads_to(dotted: str, base: type, seen: set[str]) -> bool:
    if dotted in seen or dotted.count(".") > _DEEPEST:
        return False
    seen.add(dotted)
    module, _, name = dotted.rpartition(".")
    if (found := loaded(module, name)) is not None:
        return isinstance(found, type) and issubclass(found, base)
    while module and find(module) is None:  # the rest is attributes, as in `nn.Module`
        module = module.rpartition(".")[0]
    if not module:
        return False
    head, dot, tail = dotted.removeprefix(f"{module}.").partition(".")
    for meaning in _meanings(module, head):
        if isinstance(meaning, str):
            if _leads_to(meaning + dot + tail, base, seen):
                return True
        elif not tail and any(
            (parent := _dotted(node)) is None or _leads_to(f"{module}.{parent}", base, seen)
            for node in meaning.bases
        ):
            return True
    return False


def _meanings(module: str, name: str) -> Iterator[str | ast.ClassDef]:
    """What the module may bind `name` to: a class statement, or another dotted name."""
    spec = find(module)
    try:
        assert spec is not None
        tree = ast.parse(Path(spec.origin or "").read_bytes())
    except (OSError, SyntaxError, ValueError):
        return
    package = module if spec.submodule_search_locations else module.rpartition(".")[0]
    for node in _top_level(tree):
        match node:
            case ast.ClassDef() if node.name == name:
                yield node
            case ast.Import():
                for alias in node.names:
                    if name == (alias.asname or alias.name.partition(".")[0]):
                        yield alias.name if alias.asname else name
            case ast.ImportFrom() if package or not node.level:
                with suppress(ImportError):
                    origin = resolve_name("." * node.level + (node.module or ""), package)
                    for alias in node.names:
                        if (alias.asname or alias.name) in (name, "*"):
                            yield f"{origin}.{alias.name.replace('*', name)}"
            case ast.Assign() if name in map(_dotted, node.targets) and _dotted(node.value):
                yield f"{module}.{_dotted(node.value)}"


def _top_level(node: ast.AST) -> Iterator[ast.AST]:
    for child in ast.iter_child_nodes(node):
        yield child
        if isinstance(child, ast.If | ast.Try | ast.ExceptHandler | ast.With):
            yield from _top_level(child)


def _dotted(node: ast.expr) -> str | None:
    match node:
        case ast.Name():
            return node.id
        case ast.Subscript():
            return _dotted(node.value)
        case ast.Attribute() if owner := _dotted(node.value):
            return f"{owner}.{node.attr}"
    return None
