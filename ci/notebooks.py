"""Run the tutorials, and save them with their outputs: python ci/notebooks.py [NOTEBOOK ...]

A cell whose metadata has ``"figure": NAME`` also has its picture saved as docs/figures/NAME.png.
"""

import base64
import io
import os
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "tutorials").glob("*.ipynb"))


def executed(path, edit=str):
    """The notebook after a run of its text as `edit` gives it. An error in any cell is raised."""
    notebook = nbformat.reads(edit(Path(path).read_text(encoding="utf-8")), 4)
    variables = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    }
    variables.pop("MPLBACKEND", None)
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(notebook, timeout=600, record_timing=False, coalesce_streams=True)
        client.km = client.create_kernel_manager()
        client.km.transport, client.km.ip = "ipc", f"{folder}/kernel"
        client.execute(cwd=folder, env=variables, cleanup_kc=True)
    return notebook


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def figures(notebook):
    """The pictures that the manual takes from a notebook, as the bytes for each path."""
    return {
        ROOT / f"docs/figures/{cell.metadata.figure}.png": base64.b64decode(data["image/png"])
        for cell in notebook.cells
        if "figure" in cell.metadata
        for data in (output.get("data", {}) for output in cell.outputs)
        if "image/png" in data
    }


def with_fewer_colours(png):
    picture, saved = Image.open(io.BytesIO(base64.b64decode(png))), io.BytesIO()
    picture = picture.convert("RGB")
    fewer = picture.quantize(255, Image.Quantize.FASTOCTREE)
    # White gets the last colour to itself, or pale tints would turn the background grey.
    fewer.putpalette([*fewer.getpalette(), *[0] * 765][:765] + [255] * 3)
    fewer.paste(255, mask=picture.convert("L").point(lambda grey: 255 * (grey == 255)))
    fewer.save(saved, "png", optimize=True)
    return base64.b64encode(saved.getvalue()).decode()


if __name__ == "__main__":
    for path in sys.argv[1:] or NOTEBOOKS:
        notebook = executed(path)
        for output in outputs(notebook):
            if "text" in output:  # a shell command ends by resetting the terminal's colours
                output["text"] = output["text"].replace("\x1b[0m", "")
            if "image/png" in (data := output.get("data", {})):
                data["image/png"] = with_fewer_colours(data["image/png"])
        nbformat.write(notebook, path)
        for file, picture in figures(notebook).items():
            file.write_bytes(picture)
