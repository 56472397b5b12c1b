"""An MkDocs hook that fits the reference pages and the package's docstrings to mkdocstrings.

An entry of a page in `docs/reference/` is a heading, one paragraph and a line `::: qotac_phy.NAME`.
The paragraph is for those who read the plain Markdown. The built site has the docstring in its
place.
"""

import re
from pathlib import Path
from typing import Any

import griffe

_PAGES = Path(__file__).resolve().parents[1] / "reference"
_ENTRY = re.compile(r"^## `(\w+)`\n\n(?:.+\n)+\n::: (\S+)$", re.MULTILINE)
_SEVERAL_NAMES = re.compile(r"^    \w+(?:, \w+)+:", re.MULTILINE)
_RESULT = re.compile(r"^(Returns|Yields):\n((?:    .*\n)+)", re.MULTILINE)
_WITH_TYPES = ("parameters", "attributes")


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Replace each entry by its docstring, and keep the anchor that its heading had."""
    seen: list[str] = []

    def replace(entry: re.Match[str]) -> str:
        name = entry[1].lower()
        anchor = f"{name}-{seen.count(name)}" if name in seen else name
        seen.append(name)
        return f'<div id="{anchor}" class="entry" markdown></div>\n\n::: {entry[2]}'

    return _ENTRY.sub(replace, markdown)


class Docstrings(griffe.Extension):
    """Prepares the docstrings of the entries and of their members."""

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        pages = "".join(page.read_text(encoding="utf-8") for page in sorted(_PAGES.glob("*.md")))
        self._entries = dict(_ENTRY.findall(pages))
        for path in self._entries.values():
            entry = pkg[path.partition(".")[2]]
            entry = entry.final_target if entry.is_alias else entry
            for item in (entry, *entry.members.values()):
                if item.docstring and not item.name.startswith("_"):
                    self._prepare(item.docstring, entry.name)
            # Users do not call a class that only holds results, so its signature is left out.
            if entry.is_class and "\nParameters:" not in entry.docstring.value:
                entry.members.pop("__init__", None)
        # This default is a number inside a private class. Show only the number.
        antennas = pkg["Channel"].parameters["antennas"]
        antennas.default = antennas.default.arguments[0]

    def _prepare(self, docstring: griffe.Docstring, owner: str) -> None:
        def link(name: re.Match[str]) -> str:
            path = self._entries.get(name[1]) if name[1] != owner else None
            # A plain lower-case word, such as `receive`, may also be the name of a method.
            return (
                f"[{name[0]}][{path}]" if path and not re.fullmatch("[a-z]+", name[1]) else name[0]
            )

        text = re.sub(r"^Example:", "Examples:", docstring.value, flags=re.MULTILINE)
        text = _RESULT.sub(
            lambda part: f"**{part[1]}:** {' '.join(part[2].split())}\n", text + "\n"
        )
        # With a space that does not break, Griffe takes "f, g:" as one entry of a list.
        text = _SEVERAL_NAMES.sub(lambda names: names[0].replace(", ", ",\N{NO-BREAK SPACE}"), text)
        text = re.sub(r"`((?:docs|hardware)/[\w/-]+\.md)`", r"[\1](../../\1)", text)
        docstring.value = re.sub(r"`(\w+)`", link, text)
        # The annotations name the package's own aliases, which would tell a reader nothing.
        for section in docstring.parsed:
            for item in section.value if section.kind.value in _WITH_TYPES else ():
                item.annotation = None
