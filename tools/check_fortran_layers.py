"""Checks that Fortran modules use only lower layers, and describe each public procedure."""

import re
import sys
from collections.abc import Iterator
from pathlib import Path

LAYERS = ["kernels", "language", "factor", "rows", "solver", "rounding", "search", "tasks", "api"]
ROOT = Path(__file__).resolve().parent.parent / "fortran"


def layer_of(path: Path) -> int:
    return next((k for k, name in enumerate(LAYERS) if name in path.relative_to(ROOT).parts), 99)


def faults(path: Path, layers: dict[str, int]) -> Iterator[str]:
    text = re.sub(r"&\n\s*", "", path.read_text())
    for used in re.findall(r"^\s*use (srrfit\w*)", text, re.M):
        if layers[used] > layer_of(path):
            yield f"it uses {used}, which is in a higher layer"
    exported = re.findall(r"^\s*(?:public|procedure) :: (.*)", text, re.M)
    public = set(re.findall(r"\w+", " ".join(exported)))
    heads = r"^(.*)\n   (?!end |!| )[^\n!]*?\b(?:subroutine|function) (\w+)"
    for before, name in re.findall(heads, text, re.M):
        if name in public and "!>" not in before:
            yield f"{name} does not say what it is for"


def main() -> int:
    paths = sorted(ROOT.rglob("*.[fF]90"))
    layers = {path.stem: layer_of(path) for path in paths}
    found = [f"{path.name}: {fault}" for path in paths for fault in faults(path, layers)]
    print("\n".join(found) or "The Fortran layers hold.")
    return bool(found)


if __name__ == "__main__":
    sys.exit(main())
