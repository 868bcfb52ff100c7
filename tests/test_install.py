"""The package as a stranger gets it: from a wheel or a git URL, with no checkout in sight."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PIP = ["venv/bin/python", "-m", "pip", "--quiet"]


def call(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A folder with an environment that holds only what the package declares."""
    folder = tmp_path_factory.mktemp("install")
    call(sys.executable, "-m", "venv", "venv", cwd=folder)
    return folder


def install(package, home):
    call(*PIP, "uninstall", "--yes", "hrs-cache", cwd=home)
    call(*PIP, "install", "--no-compile", package, cwd=home)
    return sorted(call(*PIP[:-1], "show", "--files", "hrs-cache", cwd=home).split())


@pytest.mark.timeout(900)
def test_an_installed_package_runs_the_demo(home):
    call(*PIP, "wheel", "--no-deps", ROOT, cwd=home)
    # Compiling takes a minute, so the demo runs once, and the other install must match its files.
    assert install(f"git+{ROOT.as_uri()}", home) == install(*home.glob("*.whl"), home)
    for name in ("pipeline", "operators"):  # a user's own modules must not be taken for ours
        (home / f"{name}.py").write_text("raise SystemExit('shadowed')")
    typed = "import hrs_cache as h, os; h.CacheMirror(); print(*os.listdir(*h.__path__))"
    assert "py.typed" in call("venv/bin/python", "-c", typed, cwd=home)
    table = call("env", "PYTHONPATH=.", "venv/bin/hrs", "demo", "--requests", "30000", cwd=home)
    hrs, lru = map(float, re.search(r"all +30,000 +([\d.]+)% +([\d.]+)%", table).groups())
    assert 0 < lru < hrs < 100


def test_an_unsupported_python_gets_a_clear_message(tmp_path):
    newer = tmp_path / "python3"
    newer.write_text(
        f"#!{sys.executable}\nimport sys\nsys.version_info = (3, 13, 0)\n"
        "exec(sys.argv[2]) if sys.argv[1] == '-c' else print('Python 3.13.0')\n"
    )
    newer.chmod(0o755)
    command = ["make", "demo", f"PYTHON={newer}", f"VENV={tmp_path / 'venv'}"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode != 0
    assert re.search(r"needs Python 3.11 or 3.12.* is Python 3.13.0", done.stderr)
    assert not (tmp_path / "venv").exists()
