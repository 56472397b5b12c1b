"""An MkDocs hook that makes relative links to any file of the repository work in the built site.

The site gets the same folders as the repository, so `README.md` is its first page and the other
pages are under `docs/`. Every file that a page links to is added to the site. A browser would only
download a source file, so each one also gets a page that shows its text.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).resolve().parents[2]

_LINK = re.compile(r"(?<=\]\()([^)#:\s]+)(#[^)\s]*)?(?=\))")
_NOT_SEARCHED = "---\nsearch:\n  exclude: true\n---\n\n"
_AS_THEY_ARE = (".md", ".png", ".svg", ".jpg", ".pdf")
_LANGUAGES = {".py": "python", ".toml": "toml", ".cff": "yaml", ".grc": "yaml", ".yml": "yaml"}


def _page_for_file(path: Path) -> str:
    download = f'<a href="{path.name}" download>Download this file</a>\n\n'
    try:
        text = path.read_text(encoding="utf-8")
    except UnicodeDecodeError:
        return download
    return f"{download}``````{_LANGUAGES.get(path.suffix, 'text')}\n{text.rstrip()}\n``````\n"


def _page_for_folder(path: Path) -> str:
    names = sorted(x.name + "/" * x.is_dir() for x in path.iterdir() if x.name != "__pycache__")
    return "This folder of the repository holds:\n\n" + "".join(f"- `{x}`\n" for x in names)


class _Site:
    """Collects the files of the site. A name is a path from the root of the repository."""

    def __init__(self, config: MkDocsConfig) -> None:
        self.files: dict[str, File] = {}
        self._config = config

    def add(self, name: str) -> None:
        """Add a file. If it is a page, also add everything that it links to."""
        if name in self.files:
            return
        file = File(name, str(ROOT), self._config.site_dir, self._config.use_directory_urls)
        file.inclusion = InclusionLevel.INCLUDED  # Even if `exclude_docs` matches its name.
        self.files[name] = file
        if file.is_documentation_page():
            file.content_string = _LINK.sub(lambda x: self._link(name, x), file.content_string)

    def _link(self, page: str, link: re.Match[str]) -> str:
        """Add a link's target to the site, and return the link that leads to it there."""
        folder = posixpath.dirname(page)
        name = posixpath.normpath(posixpath.join(folder, link[1]))
        path = ROOT / name
        if name.startswith("..") or not path.exists():
            return link[0]  # MkDocs reports this link.
        if (path / "README.md").exists():
            name = posixpath.normpath(f"{name}/README.md")
        elif path.is_dir():
            return self._generate(f"{name}/index.md", name, _page_for_folder(path), folder)
        self.add(name)
        if name.endswith(_AS_THEY_ARE):
            return posixpath.relpath(name, folder or ".") + (link[2] or "")
        return self._generate(f"{name}.md", name, _page_for_file(path), folder)

    def _generate(self, name: str, title: str, text: str, seen_from: str) -> str:
        content = f"{_NOT_SEARCHED}# `{title}`\n\n{text}"
        self.files[name] = File.generated(
            self._config, name, content=content, inclusion=InclusionLevel.NOT_IN_NAV
        )
        return posixpath.relpath(name, seen_from or ".")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Replace the files of `docs/` by the same files and their targets, named from the root."""
    site, others = _Site(config), []
    for name in ("README.md", "hardware/README.md", "captures/README.md"):
        site.add(name)
    for file in files:
        if file.src_dir != config.docs_dir:  # These belong to the theme or to a plug-in.
            others.append(file)
        elif file.inclusion is not InclusionLevel.EXCLUDED:
            site.add(f"docs/{file.src_uri}")
    return Files([*site.files.values(), *others])
