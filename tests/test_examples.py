"""The examples, and the code in the README and the manual, run as written."""

import re
import runpy
import shutil
import subprocess

import pytest

from reference import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.stem)
def test_examples(path, capsys):
    names = runpy.run_path(str(path))
    fit = names["fit"]
    assert capsys.readouterr().out and 0.001 < fit.dse < 1.3
    for name, value in names.get("truth", {}).items():
        assert abs(fit[name].value - value) < 3.5 * fit[name].stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    exec("".join(blocks(page, "python")), {})
    printed = capsys.readouterr().out
    for script in blocks(page, "console"):
        commands = "\n".join(line[2:] for line in script.splitlines() if line.startswith("$ "))
        printed += subprocess.check_output(["sh", "-ec", commands], text=True)
    for shown in blocks(page, "text"):
        assert shown in printed
    for program in blocks(page, "fortran"):
        assert any(program in path.read_text() for path in (ROOT / "examples").glob("*.f90"))
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
        assert (page.parent / target).exists(), target
