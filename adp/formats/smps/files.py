"""Which three files a case on the command line stands for."""

import re
from pathlib import Path

from adp.formats.reading import PathLike, read_text
from markov.errors import InputError

# The usual endings of each of the three files, which ".gz" may follow.
_ENDINGS = {"core": (".cor", ".core", ".mps"), "time": (".tim", ".time"), "stoch": (".sto", ".stoch", ".stoc")}
# A file with this ending lists the three, one on each line.
_LIST_ENDING = ".smps"


def _split(path: PathLike) -> tuple[str, str]:
    """The file's stem and its ending, in lower case."""
    name = Path(Path(path).name.lower().removesuffix(".gz"))
    return name.stem, name.suffix


def _kind(path: PathLike) -> str | None:
    return next((kind for kind, endings in _ENDINGS.items() if _split(path)[1] in endings), None)


def is_smps(case: PathLike) -> bool:
    return _kind(case) is not None or _split(case)[1] == _LIST_ENDING


def smps_files(case: PathLike) -> list[Path]:
    """The core, time and stoch file of `case`: one of them, all three joined by commas, or a file that lists them."""
    if _split(case)[1] == _LIST_ENDING:
        lines = map(str.strip, read_text(case).split("\n"))
        named = [Path(case).parent / line for line in lines if line and not line.startswith("*")]
    elif "," in str(case) and not Path(case).exists():
        named = list(map(Path, str(case).split(",")))
    else:
        read_text(case)
        return [Path(case) if kind == _kind(case) else _companion(Path(case), kind) for kind in _ENDINGS]
    by_kind = {_kind(path): path for path in named}
    if len(named) != 3:
        raise InputError(f"{case} must name a core, a time and a stoch file, but it names {len(named)} files")
    return [by_kind[kind] for kind in _ENDINGS] if by_kind.keys() == _ENDINGS.keys() else named


def _companion(path: Path, kind: str) -> Path:
    """The file of this `kind` beside `path` with the same stem, or else the most of it, as "fxm" is of "fxm-3-6"."""
    stem = _split(path)[0]
    beside = [other for other in sorted(path.parent.iterdir()) if _kind(other) == kind]
    ends = [len(stem), *reversed([found.start() for found in re.finditer("[-_.]", stem)])]
    for end in ends:
        matches = [other for other in beside if _split(other)[0] == stem[:end]]
        if len(matches) == 1:
            return matches[0]
        if matches:
            break
    found = ", ".join(other.name for other in beside[:10]) or "none"
    raise InputError(
        f"cannot tell which {kind} file belongs to {path} (beside it: {found}); name all three, as CORE,TIME,STOCH"
    )
