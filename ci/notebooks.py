"""Run the tutorials, and save them with their outputs: python ci/notebooks.py [NOTEBOOK ...]"""

import base64
import io
import os
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

NOTEBOOKS = sorted((Path(__file__).parents[1] / "tutorials").glob("*.ipynb"))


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


def with_fewer_colours(png):
    picture, saved = Image.open(io.BytesIO(base64.b64decode(png))), io.BytesIO()
    picture.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(
        saved, "png", optimize=True
    )
    return base64.b64encode(saved.getvalue()).decode()


if __name__ == "__main__":
    for path in sys.argv[1:] or NOTEBOOKS:
        notebook = executed(path)
        for data in (output.get("data", {}) for output in outputs(notebook)):
            if "image/png" in data:
                data["image/png"] = with_fewer_colours(data["image/png"])
        nbformat.write(notebook, path)
