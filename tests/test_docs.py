"""Each page of the manual works as written, from top to bottom, in a folder made by `trapwave init`.

A block that starts with `# name.ext` is saved as that file. Python and sh blocks are run, unless a comment
`<!-- not run: the reason -->` comes before. A command that is meant to fail ends in `# exit status N`.
Any other text block quotes lines that the commands before it print, with … for what is left out.
"""

import ast
import importlib
import os
import re
import shlex
from pathlib import Path
from urllib.parse import unquote

import pytest
from pytest import approx

import waveforms
from waveforms.files.inputs.experiment_file import load_experiment

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PACKAGES = ("waveforms", "calibrations", "hardware")
BLOCK = re.compile(r"(<!-- not run: [^\n]+ -->\s*)?^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"(\d+(?:\.\d+)?(?:e-?\d+)?)")

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def run_commands(block, trapwave):
    printed = []
    for line in block.replace("\\\n", " ").splitlines():
        match shlex.split(line, comments=True):
            case []:
                continue
            case ["cd", folder]:
                os.chdir(folder)
                continue
            case ["trapwave", *arguments, ">", name]:
                result = trapwave(*arguments)
                Path(name).write_text(result.stdout, encoding="utf-8")
            case ["trapwave", *arguments]:
                result = trapwave(*arguments)
            case _:
                pytest.fail(f"Only trapwave and cd run here. Mark the block as not run: {line}")
        stated = re.search(r"# exit status (\d)", line)
        assert result.exit_code == (int(stated[1]) if stated else 0), f"{line}\n{result.stderr}"
        printed += result.stdout.splitlines()
    return printed


def is_quoted_by(quote, line):
    """A figure of one or two digits, such as a seeded number of quanta, depends on the machine's rounding."""
    pieces = NUMBER.split(quote.strip())
    pattern = NUMBER.pattern.join(".*".join(map(re.escape, words.split("…"))) for words in pieces[::2])
    if not (found := re.fullmatch(pattern, line.strip())):
        return False
    for stated, printed in zip(pieces[1::2], map(float, found.groups()), strict=True):
        rough = "." in stated and len(stated.replace(".", "").lstrip("0")) <= 2
        low, high = (1 / 3, 3) if rough else (0.99, 1.01)
        if not low * float(stated) <= printed <= high * float(stated):
            return False
    return True


@every_page
def test_a_page_works_as_written(page, trapwave, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trapwave("init", ".")
    names, printed = {}, []
    for skipped, language, block in blocks(page):
        if skipped:
            continue
        if language == "python":
            exec(compile(block, f"a block of {page.name}", "exec"), names)
        elif language == "sh":
            printed = run_commands(block, trapwave)
        elif named := re.match(r"# ([\w-]+\.\w+)\n", block):
            Path(named[1]).write_text(block, encoding="utf-8")
        elif language == "text":
            for quote in block.splitlines():
                assert any(is_quoted_by(quote, line) for line in printed), "\n".join([quote, "", *printed])
    # Whatever the page has made of the three files, they still fit together.
    calibration = load_experiment(tmp_path / "experiment.yaml").calibration
    if page.name == "own-trap.md":
        fitted = waveforms.load_calibration("fitted.yaml")
        assert fitted.rf.q == approx(1.02 * calibration.rf.q, rel=1e-3)
        assert fitted.curvature[8] == approx(0.97 * calibration.curvature[8], rel=1e-2)


@every_page
def test_snippets_use_only_promised_names(page):
    used = set()
    for _, language, block in blocks(page):
        for node in ast.walk(ast.parse(block if language == "python" else "")):
            match node:
                case ast.ImportFrom(module=module, names=names):
                    used |= {f"{module}.{alias.name}" for alias in names}
                case ast.Import(names=names):
                    used |= {alias.name for alias in names}
                case ast.Attribute(value=ast.Name(id=owner), attr=name):
                    used.add(f"{owner}.{name}")
    for package in PACKAGES:
        listed = {name.partition(".")[2] for name in used if name.startswith(f"{package}.")}
        assert listed <= {*importlib.import_module(package).__all__, "__version__"}


@pytest.mark.parametrize("package", PACKAGES)
def test_the_manual_lists_exactly_the_promised_names(package):
    rows = re.findall(rf"^\| `{package}` \| (.+?) \|", prose(ROOT / "docs" / "architecture.md"), re.MULTILINE)
    listed = re.findall(r"`(\w+)`", " ".join(rows))
    assert sorted(listed) == sorted(importlib.import_module(package).__all__)
    reference = " ".join(page.read_text(encoding="utf-8") for page in PAGES if page.name != "architecture.md")
    assert [name for name in listed if not re.search(rf"[`.]{name}\b", reference)] == []


def anchors(page):
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@every_page
def test_relative_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken
