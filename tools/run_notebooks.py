"""Execute the notebooks, so that they can't rot. With --save, store their fresh outputs."""

import argparse
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = Path(__file__).resolve().parents[1] / "notebooks"


def run(path: Path, save: bool) -> str:
    notebook, start = nbformat.read(path, as_version=4), time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        resources = {"metadata": {"path": folder}}
        NotebookClient(notebook, timeout=900, resources=resources, record_timing=False).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    for output in outputs:
        if "AccuracyWarning" in output.get("text", ""):
            raise RuntimeError(f"{path.name}: {output.text}")
    if save:
        nbformat.write(notebook, path)
    return f"{path.name} ran in {time.perf_counter() - start:.0f} s"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebook", nargs="*", type=Path, help="all of them by default")
    parser.add_argument("--save", action="store_true")
    arguments = parser.parse_args()
    paths = arguments.notebook or sorted(NOTEBOOKS.glob("*.ipynb"))
    with ProcessPoolExecutor(2) as pool:
        for line in pool.map(run, paths, [arguments.save] * len(paths)):
            print(line, flush=True)
