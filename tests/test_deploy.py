"""The systemd units and the logrotate rule, checked by systemd and logrotate themselves."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from pipeline.cli.main import hrs

DEPLOY = Path(__file__).parents[1] / "deploy"
PATH = f"{os.environ['PATH']}:/usr/sbin"


def tool(name):
    return shutil.which(name, path=PATH) or pytest.skip(f"{name} is not installed")


@pytest.mark.parametrize("name", ["hrs.service", "hrs-job.service", "hrs-edge.service"])
def test_a_unit_is_valid_confined_and_runs_a_real_command(name, tmp_path):
    text, unit = (DEPLOY / name).read_text(), tmp_path / name
    _, command, *flags = shlex.split(re.search(r"^ExecStart=(.*)", text, re.MULTILINE)[1])
    hrs.get_command(None, command).make_context(command, flags)

    unit.write_text(text.replace("/usr/local/bin/hrs", sys.executable))  # it must exist
    analyze = tool("systemd-analyze")
    verified = subprocess.run([analyze, "verify", unit], capture_output=True, text=True)
    # An unknown key is only a warning, and the machine's own units may get some too.
    assert (verified.returncode, name in verified.stderr) == (0, False), verified.stderr
    exposure = [analyze, "security", "--offline=true", "--threshold=20", unit]  # of 100
    subprocess.run(exposure, check=True, capture_output=True)


def test_a_rotated_log_stays_readable_for_the_agent(tmp_path):
    rule = (DEPLOY / "hrs.logrotate").read_text().replace("/var/log/hrs", str(tmp_path))
    (tmp_path / "rule").write_text(rule.replace("/run/", f"{tmp_path}/"))
    (tmp_path / "rule").chmod(0o644)
    log = tmp_path / "access.log"
    log.write_text("a line\n")
    inode = log.stat().st_ino
    rotate = [tool("logrotate"), "--force", "--state", tmp_path / "status", tmp_path / "rule"]
    subprocess.run(rotate, check=True)
    assert not log.exists()  # nginx makes it, for whichever user its workers have
    assert (tmp_path / "access.log.1").stat().st_ino == inode


def test_make_installs_units_that_name_the_command_and_keeps_an_edited_rule(tmp_path):
    make = ["make", "services", f"DESTDIR={tmp_path}", "prefix=/usr", "UV_TOOL_BIN_DIR="]
    subprocess.run(make, cwd=DEPLOY.parent, check=True)
    units = list(tmp_path.glob("usr/lib/systemd/system/*"))
    assert sorted(unit.stem for unit in units) == ["hrs", "hrs-edge", "hrs-job"]
    assert all("ExecStart=/usr/bin/hrs " in unit.read_text() for unit in units)
    rule = tmp_path / "etc/logrotate.d/hrs"
    assert rule.read_text() == (DEPLOY / "hrs.logrotate").read_text()
    rule.write_text("edited")
    subprocess.run(make, cwd=DEPLOY.parent, check=True)
    assert rule.read_text() == "edited"
