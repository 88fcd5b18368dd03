"""A link [`name`](../xda/file.py) leads to that definition, in a page of the file's source.

If the file does not define the name, the build warns.
"""

import ast
import re
from pathlib import Path

from pygments import highlight
from pygments.formatters import HtmlFormatter
from pygments.lexers import PythonLexer
from sphinx.util import logging

import xda

LINK = re.compile(r"\[`([\w.]+)`\]\(\.\./(xda/[\w/]+\.py)\)")
#: The package may be installed, and not beside the manual.
ROOT = Path(xda.__file__).parents[1]


def line_of(name, path):
    """Where a function, a class or `Class.method` is defined, or None."""
    node = ast.parse(path.read_text(encoding="utf-8")) if path.exists() else None
    for part in name.split("."):
        found = (one for one in getattr(node, "body", ()) if getattr(one, "name", None) == part)
        node = next(found, None)
    return node and node.lineno


def _read(app, page, source):
    def linked(match):
        name, file = match.groups()
        app.env.note_dependency(ROOT / file)
        if (line := line_of(name, ROOT / file)) is None:
            logging.getLogger(__name__).warning(f"{file} does not define {name}", location=page)
        target = f"{'../' * page.count('/')}source/{file}.html#line-{line}"
        text = name.replace("_", "&#95;")  # or Markdown may take them for emphasis
        return f'<a href="{target}"><code class="literal">{text}</code></a>'

    source[0] = LINK.sub(linked, source[0])


def _pages(app):
    texts = (page.read_text(encoding="utf-8") for page in Path(app.srcdir).rglob("*.md"))
    for file in sorted({file for text in texts for _, file in LINK.findall(text)}):
        if (ROOT / file).exists():
            source = (ROOT / file).read_text(encoding="utf-8")
            code = highlight(source, PythonLexer(), HtmlFormatter(linespans="line"))
            yield f"source/{file}", {"title": file, "body": f"<h1>{file}</h1>{code}"}, "page.html"


def setup(app):
    app.connect("source-read", _read)
    app.connect("html-collect-pages", _pages)
    return {"parallel_read_safe": True}
