"""The manual names every key, and its examples run."""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from collections import defaultdict
from pathlib import Path

import pandas as pd

from valleyflow import Results
from valleyflow.boundaries.registry import case_schema
from valleyflow.case.keys.section import Section
from valleyflow.case.validate import validate_leniently
from valleyflow.cli.examples import copy_example
from valleyflow.rootzone import crop_columns

ROOT = Path(__file__).parents[1]
MANUAL = "".join(path.read_text("utf-8") for path in ROOT.glob("docs/*.md"))


def sections(base):
    case_schema()  # This loads the types of boundary.
    return {each for child in base.__subclasses__() for each in (child, *sections(child))}


FIELDS = [
    pair
    for section in sections(Section)
    if section.__module__.startswith("valleyflow.")
    for pair in section.model_fields.items()
]
LITERAL = re.compile(r'true|false|"[^"]*"|\d+(?:,\d{3})*(?:\.\d+)?')


def page(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def test_documented_keys_exist_and_have_their_defaults():
    defaults = defaultdict(list)
    for key, field in FIELDS:
        defaults[key].append(field.default)
    tables = re.findall(r"^\| Key[^|]*\| (\w+).*\n.*\n((?:\|.*\n)+)", MANUAL, re.MULTILINE)
    rows = [(kind, row.split("|")[1:3]) for kind, body in tables for row in body.splitlines()]
    assert len(rows) > 100
    for kind, (keys, stated) in rows:
        for key in re.findall(r"`([\w.]+)`", keys):
            assert key.split(".")[-1] in defaults
            literal = kind == "Default" and LITERAL.fullmatch(stated.strip(" `"))
            if literal and defaults[key] != [None] * len(defaults[key]):  # None: settled when read.
                assert tomllib.loads(f"v = {literal[0].replace(',', '')}")["v"] in defaults[key], (
                    key
                )


def test_every_key_and_column_is_documented():
    keys = {key for key, _ in FIELDS}
    keys |= {*crop_columns.CROP_COLUMNS, *crop_columns.CALENDAR_COLUMNS, *crop_columns.SOIL_COLUMNS}
    code = " ".join(re.findall(r"`([^`\n]+)`", MANUAL))
    assert keys - set(re.findall(r"\w+", code)) == set()


def test_toml_examples_use_known_keys():
    examples = [
        text
        for path in ROOT.glob("docs/*.md")
        for text in re.findall(r"```toml\n(.*?)```", page(path.name), re.DOTALL)
    ]
    assert len(examples) > 4
    for text in examples:
        assert validate_leniently(case_schema(), tomllib.loads(text))[1] == []


def anchors(path):
    headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_links_lead_somewhere():
    for path in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("cases/*/README.md")]:
        for name, anchor in re.findall(r"\]\(([^)#:]*)#?([\w-]*)\)", path.read_text("utf-8")):
            target = path.parent / name if name else path
            assert target.exists(), f"{path.name}: {name}"
            assert not anchor or anchor in anchors(target), f"{path.name}: {name}#{anchor}"


def test_python_example(tmp_path, monkeypatch, capsys):
    copy_example("sacramento", tmp_path / "cases" / "sacramento")
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", page("python.md"), re.DOTALL)[1], {})
    assert "rootzone pumping" in capsys.readouterr().out
    assert (tmp_path / "short-run" / "heads.png").exists()


def side_of(diff, marks):
    return "".join(line[1:] for line in diff.splitlines(keepends=True) if line[0] in marks)


def test_tutorial(tmp_path):
    folder = shutil.copytree(ROOT / "docs" / "tutorial", tmp_path / "willow")
    case = folder / "case.toml"
    for language, block in re.findall(r"```(\w+)\n(.*?)```", page("tutorial.md"), re.DOTALL):
        if language == "sh":
            for line in block.splitlines():
                subprocess.run([sys.executable, "-m", *shlex.split(line)], cwd=folder, check=True)
        elif language == "diff":
            before, found, after = case.read_text().partition(side_of(block, " -"))
            assert found
            case.write_text(before + side_of(block, " +") + after)
        else:
            case.write_text(case.read_text() + block)
    natural, farmed = (Results(folder / of).report["totals"] for of in ("natural", "results"))
    assert natural["streams"]["outflow"] > natural["streams"]["inflow"]
    assert farmed["streams"]["outflow"] < farmed["streams"]["inflow"]
    assert (folder / "results" / "report.html").is_file()
    depletion = pd.read_csv(folder / "scenarios" / "depletion_by_month.csv").change.sum()
    assert 0 < depletion < 500 * 0.003785411784 * 1440 * 3653
