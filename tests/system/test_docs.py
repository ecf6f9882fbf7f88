"""The manual's `sh` blocks are run. Its `console` blocks run for ever or need outside things, so
their `ucran` commands are only parsed."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import typer.main

from support.needs import ROOT
from ucran.cli.main import build_app
from ucran.scenarios import load_scenario
from ucran_protos.v1 import operator_pb2, pool_pb2, recording_pb2, station_pb2

INDEX = ROOT / "docs/index.md"
PAGES = sorted([*ROOT.glob("*.md"), *INDEX.parent.rglob("*.md")])


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def pages_with(language):
    pages = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pages_with("sh")
def test_the_commands_run(page, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples", ignore=lambda *_: ["node_modules"])
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    script = ["bash", "-euxo", "pipefail", "-c", "".join(blocks(page, "sh"))]
    env = os.environ | {"PATH": path}
    done = subprocess.run(script, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_commands_that_cannot_be_run_here_are_valid():
    app = typer.main.get_command(build_app())
    text = "".join(block for page in PAGES for block in blocks(page, "console"))
    lines = re.findall(r"^(?:\$ )?ucran (.*?)&?$", text.replace("\\\n", " "), re.MULTILINE)
    assert len(lines) > 10
    for line in lines:
        name, *arguments = shlex.split(line, comments=True)
        app.commands[name].make_context(name, arguments)  # raises on an unknown or bad flag


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_the_index_lists_the_page(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in titles]
    assert page == INDEX or f"({os.path.relpath(page, INDEX.parent)})" in INDEX.read_text()


def test_the_defaults_in_the_reference_are_the_real_ones(tmp_path):
    (path := tmp_path / "scenario.toml").write_text("control.budget = 1\nstations.count = 2")
    plain, stated = load_scenario(path).model_dump(), {}
    reference = (ROOT / "docs/reference/scenario-keys.md").read_text()
    for table, text in re.findall(r"^## `\[(\w+)\]`(.*?)(?=^##)", reference, re.M | re.S):
        for key, default in re.findall(r"^\| `(\w+)` \| `(.*?)` \|", text, re.M):
            stated[f"{table}.{key}"] = tomllib.loads(f"value = {default}")["value"]
    assert len(stated) > 30
    assert load_scenario(path, stated).model_dump() == plain


def test_the_reference_has_every_field_of_the_protocol_under_its_number():
    reference = (ROOT / "docs/reference/messages.md").read_text()
    sections = dict(re.findall(r"^### (\w+)(.*?)(?=^##|\Z)", reference, re.M | re.S))
    for stubs in (operator_pb2, pool_pb2, recording_pb2, station_pb2):
        for name, message in stubs.DESCRIPTOR.message_types_by_name.items():
            listed = re.findall(r"^\| `(\w+)` \| [^|]+ \| (\d+) \|", sections[name], re.M)
            assert dict(listed) == {each.name: str(each.number) for each in message.fields}
