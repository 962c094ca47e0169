"""Write what follows from the declaration of the settings and has to be a file. ``make generated`` runs this."""

import json
import re
from pathlib import Path
from typing import Any

from mbym_jax.settings import KEYS, SECTIONS
from mbym_jax.settings.key import Key
from mbym_jax.settings.signature import POSITIONAL

ROOT = Path(__file__).parents[1]
MANUAL = ROOT / "docs" / "config.md"
KEYWORDS = ROOT / "mbym_jax" / "settings" / "keywords.py"
HEADER = '''"""The settings as keywords, for editors. ``make generated`` writes this from ``sections.py``."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypedDict


class Keywords(TypedDict, total=False):
    """docs/config.md explains each."""

'''


def keywords() -> str:
    """The source of ``Keywords``."""

    def written(key: Key) -> str:
        kind = getattr(key.type, "__name__", "") if isinstance(key.type, type) else str(key.type).replace("'", '"')
        kind = re.sub(r"tuple\[(.*), \.\.\.\]", r"Sequence[\1]", re.sub(r"typing\.|collections\.abc\.", "", kind))
        if key.keyword == "weights":
            kind += " | bool"  # which sets graph_weights
        return kind if key.required or key.type is Any else f"{kind} | None"

    return HEADER + "".join(f"    {name}: {written(key)}\n" for name, key in KEYS.items() if name not in POSITIONAL)


def default_of(key: Key) -> str:
    """The cell that says what a key is when it is left out."""
    if key.required or key.default is None:
        return "Required" if key.required else key.about.unset
    return f'`"{key.default}"`' if isinstance(key.default, str) else json.dumps(key.default)


def table(section: str) -> str:
    """A section's keys in Markdown."""
    rows = [(f"`{name}`", default_of(key), key.about.meaning) for name, key in SECTIONS[section].items()]
    rows = [("Key", "Default", "Meaning"), *rows]
    if section == "priors":
        rows = [(name, meaning) for name, _, meaning in rows]  # their defaults depend on the model
    lines = ["| " + " | ".join(row).replace("|  |", "| |") + " |\n" for row in rows]
    return "".join([lines[0], "|---" * len(rows[0]) + "|\n", *lines[1:]])


def manual() -> str:
    """docs/config.md, with the first table under each section's heading renewed."""
    pattern = r"^(### `\[(\w+)\]`\n(?:[^|\n].*\n|\n)*)(?:\|.*\n)+"
    return re.sub(pattern, lambda found: found[1] + table(found[2]), MANUAL.read_text("utf-8"), flags=re.MULTILINE)


def files() -> dict[Path, str]:
    """What each generated file should hold."""
    return {KEYWORDS: keywords(), MANUAL: manual()}


if __name__ == "__main__":
    for path, text in files().items():
        path.write_text(text, encoding="utf-8")
