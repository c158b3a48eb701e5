"""Every code block of the README and the manual runs and prints what the page shows, and every link leads somewhere.

A block after `<!-- output -->` shows what the block before it prints. With RENEW_DOCS=1, the pages are made to agree.
"""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import click
import pytest

import dopgpu
from dopgpu.cli import commands

ROOT = Path(__file__).parents[2]
GUM = ROOT.parent / "shared" / "data" / "gum"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"(?:<!-- (?:needs: (\w+)|(output)) -->\n)?```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
RENEW = os.environ.get("RENEW_DOCS") == "1"

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.as_posix().removeprefix(f"{ROOT}/"))


def lay_out_gum(folder):
    """As a clone of GUM has its trees."""
    if not GUM.is_dir():
        pytest.skip("the tutorial needs GUM in ../shared/data")
    (folder / "gum" / "const").mkdir(parents=True)
    for path in GUM.glob("*/*.ptb"):
        (folder / "gum" / "const" / path.name).symlink_to(path)


@every_page
def test_code_blocks_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    if page.name == "tutorial.md":
        lay_out_gum(tmp_path)
    names, printed = {}, None

    def run(block):
        nonlocal printed
        needs, is_output, language, code = block.groups()
        assert needs in (None, "data", "gpu", "checkout")
        assert language in ("python", "sh", "text"), code
        if is_output:
            assert printed, "the block before this output printed nothing, or did not run"
            return f"<!-- output -->\n```text\n{printed.rstrip()}\n```"
        printed = None
        if language == "python" and not needs:
            exec(compile(code, page.name, "exec"), names)
            printed = capsys.readouterr().out
        elif language == "sh" and not needs:
            printed = subprocess.check_output(["bash", "-euo", "pipefail", "-c", code], encoding="utf-8")
        return block[0]

    real = BLOCK.sub(run, page.read_text("utf-8"))
    if RENEW:
        page.write_text(real, "utf-8")
        if page.name == "tutorial.md":
            shutil.copy("parses.png", ROOT / "docs" / "images")
    assert page.read_text("utf-8") == real


def test_ci_runs_the_test_command_of_the_readme():
    (command,) = (code for *_, code in BLOCK.findall(PAGES[0].read_text("utf-8")) if "pytest" in code)
    assert command in (ROOT / ".ci" / "run").read_text()


@every_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", BLOCK.sub("", page.read_text("utf-8"))):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_contents_list_every_page():
    contents = ROOT / "docs" / "contents.md"
    listed = {contents.parent / target for target in re.findall(r"\]\((.*?)\)", contents.read_text("utf-8"))}
    assert set(PAGES) - listed == {ROOT / "README.md", contents}


def test_every_public_name_is_documented():
    lines = [
        line for page in (ROOT / "docs/reference/python").iterdir() for line in page.read_text("utf-8").splitlines()
    ]
    assert [name for name in dopgpu.__all__ if f"::: dopgpu.{name}" not in lines] == []


def test_the_citation_is_of_this_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    lines = (ROOT / "CITATION.cff").read_text("utf-8").splitlines()
    assert {f"version: {project['version']}", f"license: {project['license']}"} <= set(lines)


@pytest.mark.parametrize("command", commands.commands.values(), ids=lambda command: command.name)
def test_every_line_of_help_is_a_sentence(command):
    lines = [each.help for each in command.params if isinstance(each, click.Option) and not each.hidden]
    sentence = re.compile(r"[A-Z]\S*(\s+\S+){3,}\.(  \[default: .*\])?")
    assert [line for line in [command.help, *lines] if not sentence.fullmatch((line or "").strip())] == []
    assert not command.get_short_help_str(60).endswith("...")  # as the list of commands shows it


def test_the_command_line_page_lists_every_command():
    text = (ROOT / "docs/reference/cli.md").read_text("utf-8")
    assert [name for name in commands.commands if not re.search(rf"^\| `{name}[ `]", text, re.MULTILINE)] == []
