"""The MkDocs hook. It makes a page of each vignette, and has markdown-exec run the examples.

The pages stay plain Markdown. On those that match `RUN`, every ``python`` block is run, in one
session a page, and a ``py`` block is only shown. To run fewer pages, name them:

    PFDA_DOCS_RUN="guide/arms.md vignettes/pbc_*" mkdocs build -f .ci/mkdocs.yml

For readers of the repository, each guide also shows a stored copy of its first picture. The site
draws its own instead, and renews the copies if `PFDA_DOCS_PICTURES` is set.
"""

import os
import re
import textwrap
from fnmatch import fnmatch
from pathlib import Path

import manual_examples
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

RUN = ("tutorial.md", "guide/*", "from-r.md", "vignettes/*")

_HERE = Path(__file__).resolve().parent
_FENCE = re.compile(
    r"^(?P<indent> *)(?P<ticks>`{3,})(?P<kind>[^`\n]*)\n(?P<code>.*?)^(?P=indent)(?P=ticks) *$",
    re.MULTILINE | re.DOTALL,
)
_PICTURE = re.compile(r"^!\[.*\]\((pictures/[\w-]+\.png)\)$", re.MULTILINE)
_SCRIPT_LINK = re.compile(r"\]\(\.\./((?:\.\./)*vignettes/\w+)\.py\)")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for script in sorted((_HERE.parent / "vignettes").glob("*.py")):
        page = f"vignettes/{script.stem}.md"
        files.append(File.generated(config, page, content=_vignette(script)))
    for asset in (_HERE / "assets").iterdir():
        files.append(File.generated(config, f"assets/{asset.name}", abs_src_path=str(asset)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    # In the repository a link leads to a vignette's script, and on the site to its page.
    markdown = _SCRIPT_LINK.sub(r"](\1.md)", markdown)
    name = page.file.src_uri
    chosen = os.environ.get("PFDA_DOCS_RUN", "*").split()
    if not all(any(fnmatch(name, pattern) for pattern in among) for among in (RUN, chosen)):
        return markdown
    session = manual_examples.start(name)
    if (stored := _PICTURE.search(markdown)) and os.environ.get("PFDA_DOCS_PICTURES"):
        session.picture = (_HERE.parent / "docs" / name).parent / stored[1]

    def with_output(block: re.Match[str]) -> str:
        if block["kind"].strip() != "python":
            return block[0]
        runner = (
            f'```python exec="on" html="on" session="{name}" workdir="{session.folder.name}"\n'
            "import manual_examples\n"
            f"print(manual_examples.run({textwrap.dedent(block['code'])!r}, globals()))\n"
            "```"
        )
        return f"{block[0]}\n\n{textwrap.indent(runner, block['indent'])}\n"

    return _FENCE.sub(with_output, _PICTURE.sub("", markdown))


def on_page_content(html: str, **_: object) -> str:
    manual_examples.finish()
    # GitHub needs a pipe in a table escaped, but MkDocs would show the escape.
    return html.replace("%\\|%", "%|%").replace(" \\| ", " | ")


def _vignette(script: Path) -> str:
    """The Markdown of a script in the percent format, less the cell that opens windows."""
    parts = []
    for cell in re.split(r"^# %%", script.read_text(encoding="utf-8"), flags=re.MULTILINE)[1:]:
        kind, _, body = cell.partition("\n")
        if kind.strip() == "[markdown]":
            parts.append(re.sub(r"^# ?", "", body.strip(), flags=re.MULTILINE))
        elif not body.startswith("if plt.get_backend()"):
            parts.append(f"```python\n{body.strip()}\n```")
    return "\n\n".join([*parts, f"To repeat this analysis, run `python vignettes/{script.name}`."])
