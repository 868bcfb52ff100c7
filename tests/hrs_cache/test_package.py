"""The public package and the command, beside a user's own modules with our packages' names."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import hrs_cache
from pipeline.edge import mirror as first_home
from tests.support.jobs import changes_of, read_lines

ROOT = Path(__file__).parents[2]
PROGRAM = """
import sys, pipeline, operators
from hrs_cache import CacheMirror

update = CacheMirror().apply(
    {"v": 1, "type": "change", "edge": "A", "seq": 1, "time": 0, "admit": ["a"], "evict": []}
)
print(update.admit, pipeline.OWNER, operators.OWNER, {"numpy", "confluent_kafka"} & {*sys.modules})
"""


@pytest.fixture
def project(tmp_path):
    for name in ("pipeline", "operators"):
        (tmp_path / f"{name}.py").write_text("OWNER = 'user'\n")
    return tmp_path


def python(project, *arguments):
    environment = os.environ | {"PYTHONPATH": f"{project}{os.pathsep}{ROOT}"}
    command = [sys.executable, *arguments]
    done = subprocess.run(command, cwd=project, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_first_import_path_still_works():
    assert (first_home.CacheMirror, first_home.Update) == (hrs_cache.CacheMirror, hrs_cache.Update)


def test_a_users_program_keeps_its_own_modules_and_loads_nothing_heavy(project):
    assert python(project, "-c", PROGRAM) == "['a'] user user set()\n"


def test_the_command_and_its_processes_find_their_own_packages(project):
    (project / "trace.csv").write_text("time,video\n1700000000,a\n1700000060,a\n")
    flags = ["--input", "trace.csv", "--output", "out.jsonl", "--capacity", "1", "--processes", "2"]
    python(project, "-m", "hrs_cache", "run", *flags)
    assert changes_of(read_lines(project / "out.jsonl"))["default", 1]["admit"] == ["a"]
