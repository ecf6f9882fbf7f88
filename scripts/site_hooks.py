"""MkDocs hooks that make a site of pages which are written to be read as plain files."""

import posixpath
import re
import textwrap
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parent.parent
_OUTSIDE = "project/"  # where the site has the linked files from outside docs/
_LINK = re.compile(r"\[([^\]]*)\]\((?!https?:)([^)#]+)(#[^)]*)?\)")
_INDENTED_FENCE = re.compile(r"^ +```.*?```", re.DOTALL | re.MULTILINE)
_CODE_OR_MATH = re.compile(r"```.*?```|`[^`]*`|\$\$(.+?)\$\$|\$([^$\n]+)\$", re.DOTALL)


def on_config(config: MkDocsConfig) -> None:
    """Each heading of index.md is a section, and each link that begins a row is a page of it."""
    config.nav = [{"Start": "index.md"}]
    for section in (ROOT / "docs/index.md").read_text("utf-8").split("\n## ")[1:]:
        rows = re.findall(r"^\| \[(.*?)\]\((.*?)\)", section, re.MULTILINE)
        pages = [{title: _site_path(_resolve("docs/index.md", link))} for title, link in rows]
        config.nav.append({section.partition("\n")[0]: pages})


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the project's files that pages link to."""
    unread = [f"docs/{each.src_uri}" for each in files.documentation_pages()]
    while unread:
        page = unread.pop()
        for _, link, _ in _LINK.findall((ROOT / page).read_text("utf-8")):
            path = _resolve(page, link)
            if (ROOT / path).is_file() and not files.get_file_from_path(_site_path(path)):
                content = (ROOT / path).read_bytes()
                files.append(File.generated(config, _site_path(path), content=content))
                unread += [path] if path.endswith(".md") else []


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    here = page.file.src_uri
    source = here.removeprefix(_OUTSIDE) if here.startswith(_OUTSIDE) else f"docs/{here}"

    def relink(match: re.Match[str]) -> str:
        text, link, anchor = match.groups("")
        if (ROOT / (path := _resolve(source, link))).is_dir():
            return f"`{path}/`"
        return f"[{text}]({posixpath.relpath(_site_path(path), posixpath.dirname(here))}{anchor})"

    # Python-Markdown knows no fenced code within a list.
    markdown = _INDENTED_FENCE.sub(lambda match: textwrap.dedent(match[0]), markdown)
    return _CODE_OR_MATH.sub(_as_mathml, _LINK.sub(relink, markdown))


def _as_mathml(match: re.Match[str]) -> str:
    """Browsers draw MathML by themselves, so the site needs no script for its equations."""
    block, inline = match.groups()
    if not (block or inline):
        return match[0].replace(r"\|", "|")  # in a table, only GitHub needs code to escape a bar
    # Without the span, Markdown would take an equation that begins a line for a block.
    return convert(block, display="block") if block else f"<span>{convert(inline)}</span>"


def _resolve(page: str, link: str) -> str:
    return posixpath.normpath(posixpath.join(posixpath.dirname(page), link))


def _site_path(path: str) -> str:
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return _OUTSIDE + path + ("" if path.endswith(".md") else ".txt")  # shown, not downloaded
