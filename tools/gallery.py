"""Run the examples, and save what each draws to docs/images/gallery.

``python tools/gallery.py [NAME ...]`` does so for the named examples, by default for all.
"""

import contextlib
import io
import runpy
import sys
import tempfile
from pathlib import Path
from unittest import mock

from matplotlib import pyplot
from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES, PICTURES = ROOT / "examples", ROOT / "docs" / "images" / "gallery"
DOTS_PER_INCH = 80


def figures_of(script: Path) -> list[Image.Image]:
    """Run the script as Python would, in a scratch folder, and render the figures that it leaves open."""
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()),
        mock.patch.object(pyplot, "show"),
        mock.patch.object(sys, "argv", [str(script)]),
        mock.patch.object(sys, "path", [str(script.parent), *sys.path]),
    ):
        runpy.run_path(str(script), run_name="__main__")
    images = []
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(stream := io.BytesIO(), dpi=DOTS_PER_INCH)
        images.append(Image.open(stream))
    pyplot.close("all")
    return images


def side_by_side(images: list[Image.Image]) -> Image.Image:
    """One picture, with each figure centred in height."""
    height, left = max(image.height for image in images), 0
    sheet = Image.new("RGB", (sum(image.width for image in images), height), "white")
    for image in images:
        sheet.paste(image, (left, (height - image.height) // 2))
        left += image.width
    return sheet


if __name__ == "__main__":
    pyplot.switch_backend("agg")
    for script in [EXAMPLES / f"{name}.py" for name in sys.argv[1:]] or sorted(EXAMPLES.glob("*.py")):
        if not (figures := figures_of(script)):
            sys.exit(f"{script.name} draws nothing")
        side_by_side(figures).save(PICTURES / f"{script.stem}.png", optimize=True)
        print(script.stem)
