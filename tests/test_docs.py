"""The docs' commands run, and what the docs name exists."""

import os
import re
import subprocess
import sys
import uuid
from pathlib import Path

import pytest

from pipeline.cli.main import COMMANDS, hrs

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def flags_of(command):
    parameters = hrs.get_command(None, command).params
    return {"--help", *(flag for p in parameters for flag in (*p.opts, *p.secondary_opts))}


def pages(wanted=lambda page: True):
    return pytest.mark.parametrize("page", list(filter(wanted, PAGES)), ids=lambda page: page.name)


@pages(lambda page: blocks(page, "sh"))
def test_the_commands_run(page, broker, tmp_path):
    script = "hrs generate --requests 4000 --videos 60 --days 2 -o trace.csv\n"
    script += "".join(blocks(page, "sh")).replace("127.0.0.1:9092", broker)
    prefix = uuid.uuid4().hex
    script = script.replace("--topic-prefix ", f"--topic-prefix {prefix}")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    result = subprocess.run(
        ["bash", "-euxo", "pipefail", "-c", script],
        cwd=tmp_path,
        env=os.environ | {"PATH": path, "HRS_TOPIC_PREFIX": prefix},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr


@pages()
def test_commands_and_flags_exist(page):
    text = page.read_text().replace("\\\n", " ")
    used = re.findall(r"(?:^|`|bin/|\| |\$ |www-data )hrs ([a-z]+)([^`|#\n]*)", text, re.MULTILINE)
    for command, rest in used:
        assert command in COMMANDS
        assert set(re.findall(r"(?<= )--[a-z][\w-]*", rest)) <= flags_of(command), rest


@pages()
def test_links_and_paths_lead_somewhere(page):
    text = page.read_text()
    links = [page.parent / link for link in re.findall(r"\]\((?!https?:)([^)#]+)", text)]
    paths = re.findall(r"`((?:operators|pipeline|tests|benchmarks|docker|deploy)/[\w/.-]*)`", text)
    assert not [path for path in (*links, *(ROOT / path for path in paths)) if not path.exists()]


def test_the_readme_lists_every_page():
    assert not [page for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text()]
