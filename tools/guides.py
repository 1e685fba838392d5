"""Run the guides, and keep the pictures that their code draws: python -m tools.guides [NAME ...]"""

import contextlib
import sys
import tempfile
from pathlib import Path

from PIL import Image

from .pages import run_page

DOCS = Path(__file__).parents[1] / "docs"
GUIDES = sorted((DOCS / "guides").glob("*.md"))
_COLOURS = 128  # a palette makes a picture a third of the size


def run_guide(guide: Path) -> list[Path]:
    """Run it in the current folder, and return the pictures that it both draws and shows."""
    run_page(guide, run_commands=True)
    text = guide.read_text(encoding="utf-8")
    return [picture for picture in Path().glob("*.png") if f"(../figures/{picture.name})" in text]


def main(names: list[str]) -> None:
    for guide in [DOCS / "guides" / f"{name}.md" for name in names] or GUIDES:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            sys.path.insert(0, folder)  # a guide may import a file that it saved
            for picture in run_guide(guide):
                target = DOCS / "figures" / picture.name
                with Image.open(picture) as image:
                    image.convert("RGB").quantize(_COLOURS, Image.Quantize.MAXCOVERAGE).save(target, optimize=True)
                print("wrote", target)


if __name__ == "__main__":
    main(sys.argv[1:])
