"""Make the notebooks' stored output small and repeatable: no progress bars, paths or times; few colours."""

import base64
import re
from io import BytesIO
from pathlib import Path

import nbformat
from PIL import Image

COLOURS = 64


def smaller(png):
    image, result = Image.open(BytesIO(base64.b64decode(png))), BytesIO()
    if image.mode != "P":
        image = image.convert("RGB").quantize(COLOURS, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
    image.save(result, "png", optimize=True)
    return base64.b64encode(result.getvalue()).decode()


def tidy(cell):
    cell.metadata.pop("execution", None)
    for output in cell.outputs:
        if output.get("name") == "stderr":
            output.text = "".join(re.findall(r"FitWarning: .*\n", output.text))
        if "image/png" in output.get("data", {}):
            output.data["image/png"] = smaller(output.data["image/png"])
    cell.outputs = [output for output in cell.outputs if output.get("text") != ""]


if __name__ == "__main__":
    for path in sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb")):
        notebook = nbformat.read(path, 4)
        for cell in notebook.cells:
            if cell.cell_type == "code":
                tidy(cell)
        nbformat.write(notebook, path)
