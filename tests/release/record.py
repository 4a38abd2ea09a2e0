"""Write down what the last release's manual shows, and what its saved files hold.

It runs on that release's source, and on no other:

    git worktree add ../released 0844ebf
    PYTHONPATH=../released/src python -m tests.release.record ../released

The files in saved/ were written by release 0.1.0, and are never replaced. dock.suppose was saved
by its Deconvolve dock, from an ellipse on both channels of the last slice of stack.tif.
"""

import json
import re
import sys
from pathlib import Path

import numpy as np

from tests.release import promises
from tests.release.promises import HERE, SAVED


def code_in_manual(root):
    """The text of the manual's code spans and examples."""
    pages = [root / "README.md", *sorted((root / "docs").glob("*.md"))]
    text = "\n".join(page.read_text("utf-8") for page in pages if page.stem != "architecture")
    return " ".join(re.findall(r"```.*?```|`.*?`", text, re.DOTALL))


def shown(described, code):
    """Keep the names that the code shows, and of what it calls, the parameters that it shows."""
    words, kept = set(re.findall(r"\w+", code)), {}
    for name, parameters in described.items():
        if (last := name.rpartition(".")[2]) in words:
            called = parameters is not None and (last.islower() or f"{last}(" in code)
            needed = (
                one for one in parameters or () if "default" not in one or one["name"] in words
            )
            kept[name] = list(needed) if called else None
    return kept


def lines_of(value, depth):
    """JSON with a line for each entry, down to this depth."""
    if not (depth and isinstance(value, dict)):
        return json.dumps(value)
    entries = (f"{json.dumps(key)}: {lines_of(part, depth - 1)}" for key, part in value.items())
    return "{\n" + ",\n".join(entries) + "\n}"


if __name__ == "__main__":
    code = code_in_manual(Path(sys.argv[1]))
    held = {p.name: promises.opened(p) for p in sorted(SAVED.iterdir()) if p.suffix != ".tif"}
    promised = {
        "names": shown(promises.names(), code),
        "members": {title: shown(each, code) for title, each in promises.members().items()},
        "flags": promises.flags(),  # the manual refers to --help, which shows them all
        "manifest": promises.manifest(),
        "files": {name: promises.content(value) for name, value in held.items()},
    }
    (HERE / "promised.json").write_text(lines_of(promised, 3) + "\n", encoding="utf-8")
    arrays = {
        f"{name}/{place}": array.astype(np.float32)
        for name, value in held.items()
        for place, array in promises.meaning(value).items()
    }
    np.savez_compressed(HERE / "promised.npz", **arrays)
