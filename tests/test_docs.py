"""The manual names every key, and its examples run."""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pandas as pd

from valleyflow import Results
from valleyflow.case import schema
from valleyflow.examples import copy_example
from valleyflow.case.validate import salvage
from valleyflow.model import crop_columns

ROOT = Path(__file__).parents[1]


def page(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def test_every_key_and_column_is_documented():
    sections = [
        s for s in vars(schema).values() if isinstance(s, type) and issubclass(s, schema.Section)
    ]
    keys = {key for section in sections for key in section.model_fields}
    keys |= {*crop_columns.CROP_COLUMNS, *crop_columns.CALENDAR_COLUMNS, *crop_columns.SOIL_COLUMNS}
    manual = "".join(page(path.name) for path in ROOT.glob("docs/*.md"))
    code = " ".join(re.findall(r"`([^`\n]+)`", manual))
    assert keys - set(re.findall(r"\w+", code)) == set()


def test_toml_examples_use_known_keys():
    examples = [
        text
        for path in ROOT.glob("docs/*.md")
        for text in re.findall(r"```toml\n(.*?)```", page(path.name), re.DOTALL)
    ]
    assert len(examples) > 4
    for text in examples:
        assert salvage(schema.Settings, tomllib.loads(text))[1] == []


def test_links_lead_somewhere():
    for path in [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("cases/*/README.md")]:
        for target in re.findall(r"\]\(([^)#:]+)[#)]", path.read_text("utf-8")):
            assert (path.parent / target).exists(), f"{path.name}: {target}"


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
