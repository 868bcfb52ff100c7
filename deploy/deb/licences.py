"""Writes the package's `copyright` into the given folder. Run it with the package's own Python."""

import json
import shutil
import sys
from collections.abc import Iterator
from importlib.metadata import distributions
from pathlib import Path

HEADING = """\
Besides hrs-cache, this package holds the software below, under the licences that its makers state.
The texts are in licences/ here, in /usr/lib/hrs/share/licenses, and in each library's folders in
/usr/lib/hrs/lib/python3.12/site-packages. Those also cover what a library bundles.

"""


def python_and_its_libraries(texts: Path) -> Iterator[str]:
    for record in sorted(Path(sys.prefix, "conda-meta").glob("*.json")):
        package = json.loads(record.read_text())
        if (source := Path(package["extracted_package_dir"], "info/licenses")).is_dir():
            shutil.copytree(source, texts / package["name"])
        yield f"{package['name']} {package['version']}: {package['license']}\n"


def wheels() -> Iterator[str]:
    for wheel in sorted(distributions(), key=lambda wheel: wheel.name.lower()):
        stated = wheel.metadata
        classes = [c for c in stated.get_all("Classifier", []) if c.startswith("License ::")]
        licence = (
            stated.get("License-Expression")
            or ", ".join(name.rpartition(":: ")[2] for name in classes)
            or stated.get("License", "see its .dist-info folder").splitlines()[0]
        )
        if wheel.name != "hrs-cache":
            yield f"{wheel.name} {wheel.version}: {licence}\n"


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    lines = [HEADING, *python_and_its_libraries(folder / "licences"), "\n", *wheels()]
    (folder / "copyright").write_text("".join(lines))
