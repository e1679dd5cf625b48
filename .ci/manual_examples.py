"""What an example of the manual leaves behind, as HTML: printed text, warnings and figures."""

import base64
import html
import io
import logging
import time
import warnings
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure
from PIL import Image

_log = logging.getLogger("mkdocs.hooks.manual")
_DISPLAY = ("display.width", 100, "display.max_columns", 20)


@dataclass
class Session:
    """The examples of one page. Those after a failure are not run, since they may depend on it.

    The page's first figure is also written to `picture`, if that is given.
    """

    page: str
    folder: "TemporaryDirectory[str]" = field(default_factory=TemporaryDirectory)
    began: float = field(default_factory=time.perf_counter)
    stopped: bool = False
    picture: Path | None = None


_open: list[Session] = []


def start(page: str) -> Session:
    plt.switch_backend("agg")
    _open.append(Session(page))
    return _open[-1]


def finish() -> None:
    while _open:
        session = _open.pop()
        session.folder.cleanup()
        _log.info("%s took %.1f s", session.page, time.perf_counter() - session.began)


def run(source: str, names: dict[str, Any]) -> str:
    """Run one block. Any error but a failed download is left to markdown-exec to report."""
    session = _open[-1]
    if session.stopped:
        return ""
    # markdown-exec's own print takes neither `sep` nor `file`, and would not escape the text.
    own_print, text = names.pop("print"), io.StringIO()
    session.stopped = True
    try:
        with (
            redirect_stdout(text),
            redirect_stderr(io.StringIO()),
            pd.option_context(*_DISPLAY),
            warnings.catch_warnings(record=True) as caught,
        ):
            warnings.simplefilter("default")
            warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")
            exec(compile(source, session.page, "exec"), names)
            figures = [_image(plt.figure(number), session) for number in plt.get_fignums()]
    except ConnectionError as error:
        if not str(error).startswith("Could not download"):
            raise
        reason = str(error).partition(" To install it by hand")[0]
        _log.info("Skipped the rest of %s. %s", session.page, reason)
        return _notice("Not run", f"{reason} The examples from here on are shown without output.")
    finally:
        names["print"] = own_print
        plt.close("all")
    session.stopped = False
    printed = html.escape(text.getvalue().rstrip())
    parts = [f'<pre class="printed"><code>{printed}</code></pre>'] if printed else []
    distinct = dict.fromkeys((each.category.__name__, str(each.message)) for each in caught)
    parts += [_notice(*warning) for warning in distinct]
    return f'<div class="output" data-search-exclude>{"".join(parts + figures)}</div>'


def _notice(title: str, text: str) -> str:
    return (
        f'<div class="admonition warning"><p class="admonition-title">{title}</p>'
        f"<p>{html.escape(text)}</p></div>"
    )


def _image(figure: Figure, session: Session) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=100)
    if session.picture:
        Image.open(png).convert("RGB").quantize().save(session.picture, optimize=True)
        session.picture = None
    titles = "; ".join(filter(None, (ax.get_title() for ax in figure.axes)))
    alt = html.escape(titles or "The figure that the code above draws")
    data = base64.b64encode(png.getvalue()).decode()
    return f'<img alt="{alt}" src="data:image/png;base64,{data}">'
