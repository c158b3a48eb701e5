"""Which files belong together, by their names: `wsj.rules.gz` with `wsj.lex.gz`, `x.binary` with `x.unary`."""

import os
import re
from typing import NamedTuple

from dopgpu.errors import DopError

_ROLES = {
    **dict.fromkeys(("rules", "gram", "grammar"), "rules"),
    **dict.fromkeys(("lex", "lexicon"), "lexicon"),
    "binary": "binary",
    "unary": "unary",
}
_NAME = re.compile(rf"(|.*[._-])({'|'.join(_ROLES)})(\.txt)?(\.gz)?", re.IGNORECASE)


class _Name(NamedTuple):
    stem: str  # with the mark that ends it
    role: str | None


def _parts(path: str) -> _Name:
    name = os.path.basename(path)
    if match := _NAME.fullmatch(name):
        return _Name(match[1], _ROLES[match[2].lower()])
    return _Name(os.path.splitext(name.removesuffix(".gz"))[0] + ".", None)


def role_of(path: str) -> str | None:
    return _parts(path).role


def _files(folder: str) -> list[str]:
    try:
        paths = (os.path.join(folder, name) for name in sorted(os.listdir(folder or ".")) if name[0] != ".")
        return [path for path in paths if os.path.isfile(path)]
    except OSError:
        return []


def companion(path: str, *roles: str) -> str | None:
    """The file beside `path` that has its stem and one of these `roles`."""
    stem = _parts(path).stem
    found = [file for file in _files(os.path.dirname(path)) if _parts(file) in [(stem, role) for role in roles]]
    found = [file for file in found if file.endswith(".gz") == path.endswith(".gz")] or found
    if len(found) > 1:
        raise DopError(f"its {roles[0]} file could be {' or '.join(map(os.path.basename, found))}; name it", path)
    return found[0] if found else None


def lexicon_name(path: str) -> str:
    """A name under which `companion` finds the lexicon of the rules in `path`."""
    return os.path.join(os.path.dirname(path), _parts(path).stem + ("lex.gz" if path.endswith(".gz") else "lex"))


def all_files(path: str) -> list[str]:
    """The `main_file`, and those that may be read with it."""
    main = main_file(os.path.expanduser(path))
    stem = _parts(main).stem
    return [main, *(file for file in _files(os.path.dirname(main)) if _parts(file).stem == stem and role_of(file))]


def main_file(path: str) -> str:
    """The file itself, or the one grammar that a folder holds or a prefix starts."""
    if os.path.isdir(path):
        files = _files(path)
    elif os.path.exists(path) or path == "-":
        return path
    else:
        files = [file for file in _files(os.path.dirname(path)) if _parts(file).stem[:-1] == os.path.basename(path)]
        files = [file for file in files if role_of(file)]
        if not files:
            raise DopError("no such file or folder", path)
    grammars = [
        file
        for file in files
        if role_of(file) in ("rules", "binary") or re.search(r"\.(p?cfg|dop)(\.gz)?$", file) or len(files) == 1
    ]
    if len({file.removesuffix(".gz") for file in grammars}) == 1:
        return grammars[0]
    names = ", ".join(map(os.path.basename, grammars[:5]))
    raise DopError(f"there are several grammars here ({names}); name one" if names else "no grammar is here", path)
