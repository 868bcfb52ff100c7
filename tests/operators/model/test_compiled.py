"""The decorators, and their disk cache of machine code on a small install of its own."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

from operators.model import compiled, compiler

CALLER = """
from operators.model.compiled import compiled
from operators.model.constants import STEP

@compiled
def step(x):
    return x + STEP
"""
SCRIPT = """
import logging, sys, tempfile
logging.basicConfig(level="INFO", stream=sys.stdout)
if "read-only" in sys.argv:  # permissions do not stop root, so fail Numba's test of the folder
    def refuse(dir, make=tempfile.TemporaryFile):
        return make(dir="/dev/null" if "operators" in dir else dir)
    tempfile.TemporaryFile = refuse
from operators.model.caller import step
print("result", step(1), "loaded the compiler" * ("numba.np.arraymath" in sys.modules))
"""


@pytest.fixture
def install(tmp_path):
    folder = tmp_path / "operators" / "model"
    folder.mkdir(parents=True)
    for package in (folder, folder.parent):
        (package / "__init__.py").touch()
    for module in (compiled, compiler):
        shutil.copy(module.__file__, folder)
    (folder / "caller.py").write_text(CALLER)
    (folder / "constants.py").write_text("STEP = 1")
    return folder


def run(install, *arguments):
    root = install.parents[1]
    numba = {"NUMBA_CACHE_DIR": "", "NUMBA_CACHE_LOCATOR_CLASSES": ""}
    environment = os.environ | numba | {"XDG_CACHE_HOME": str(root / "home")}
    command = [sys.executable, "-c", SCRIPT, *arguments]
    return subprocess.check_output(command, cwd=root, env=environment, text=True).strip()


def test_a_read_only_install_uses_its_code_until_an_imported_file_changes(install):
    assert "compiling to machine code" in run(install)
    assert run(install, "read-only") == "result 2"
    (install / "constants.py").write_text("STEP = 10")
    assert "result 11 loaded the compiler" in run(install, "read-only")
    assert run(install, "read-only") == "result 11"  # from the user's own cache folder


def test_it_runs_with_nowhere_to_write(install, tmp_path):
    (tmp_path / "home").touch()
    assert "result 2" in run(install, "read-only")
    assert not any(tmp_path.rglob("*.nbi"))


def test_processes_that_start_together_compile_once(install):
    with ThreadPoolExecutor() as pool:
        outputs = list(pool.map(run, [install] * 2))
    assert all("result 2" in output for output in outputs)
    assert sum("compiling to machine code" in output for output in outputs) == 1
    assert not any(install.rglob("*.lock"))


def test_a_helper_is_compiled_once_for_all_constants_and_widths():
    @compiled.inlined
    def shifted(value, bits):
        return value << bits

    @compiled.inlined
    def total(narrow):
        return shifted(narrow, 40) + shifted(1, bits=narrow) + shifted(3, 2)

    assert numba.njit(lambda narrow: total(narrow))(np.int8(5)) == (5 << 40) + (1 << 5) + (3 << 2)
    assert len(shifted.signatures) == 1
