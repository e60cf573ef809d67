"""The manual names every key, and its example runs."""

import re
import shutil
import tomllib
from pathlib import Path

from valleyflow.case import schema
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
    shutil.copytree(ROOT / "cases", tmp_path / "cases", ignore=shutil.ignore_patterns("results"))
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", page("python.md"), re.DOTALL)[1], {})
    assert "rootzone pumping" in capsys.readouterr().out
    assert (tmp_path / "short-run" / "heads.png").exists()
