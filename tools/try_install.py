"""Build the wheel, and use it as a newcomer would: in a clean environment, outside the checkout.

Then the same from the repository's git URL, which installs the last commit.
"""

import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def try_install(source: str, folder: Path, out: str) -> None:
    def run(command: str, *arguments: str) -> None:
        subprocess.run([folder / "venv" / "bin" / command, *arguments], cwd=folder, check=True)

    run("pip", "install", "--quiet", "--no-compile", source)
    run("rsjax", "--version")
    run("rsjax", "calibrate", "--out", out)
    if "<img" not in (folder / out / "report.html").read_text(encoding="utf-8"):
        raise SystemExit(f"installed from {source}, rsjax wrote a report without pictures")
    run("pip", "uninstall", "--quiet", "--yes", "rsjax")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        build = [sys.executable, "-m", "build", "--outdir", folder, ROOT]
        subprocess.run(build, check=True, stdout=subprocess.DEVNULL)
        venv.create(folder / "venv", with_pip=True)
        (wheel,) = folder.glob("*.whl")
        try_install(str(wheel), folder, "from-wheel")
        if (ROOT / ".git").exists():
            try_install(f"git+{ROOT.as_uri()}", folder, "from-git")
