"""Each page in `tutorials` becomes the notebook of its name, with the outputs that were saved."""

import json
import re
from pathlib import Path


def _output(output):
    data = output.get("data", {})
    if "image/png" in data:
        picture = "".join(data["image/png"]).replace("\n", "")
        return f"![The figure that this code draws](data:image/png;base64,{picture})"
    text = "".join(output.get("text") or data.get("text/plain", "")).rstrip()
    return text and f"````{{code-block}} text\n:class: output\n{text}\n````"


def _cell(cell):
    source = "".join(cell["source"])
    if cell["cell_type"] != "code":
        return re.sub(r"\.ipynb(?=[)#])", ".md", source.replace("](../docs/", "](../"))
    # Forced, because a cell's shell commands are not Python.
    code = f"````{{code-block}} python\n:force:\n{source}\n````"
    return "\n\n".join([code, *map(_output, cell["outputs"])])


def _read(app, name, source):
    if name.startswith("tutorials/"):
        path = Path(app.srcdir).parent / f"{name}.ipynb"
        app.env.note_dependency(path)
        cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
        link = f"[Download this notebook](../../{name}.ipynb)"
        source[0] = "\n\n".join([*map(_cell, cells), link])


def setup(app):
    app.connect("source-read", _read)
    return {"parallel_read_safe": True}
