"""The manual names every key, and its example runs."""

import re
import shutil
from pathlib import Path

from valleyflow.case import schema
from valleyflow.model import crops

ROOT = Path(__file__).parents[1]


def page(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def test_every_key_and_column_is_documented():
    sections = [
        s for s in vars(schema).values() if isinstance(s, type) and issubclass(s, schema.Section)
    ]
    keys = {key for section in sections for key in section.model_fields}
    keys |= {*crops.CROP_COLUMNS, *crops.CALENDAR_COLUMNS, *crops.SOIL_COLUMNS}
    code = " ".join(re.findall(r"`([^`\n]+)`", page("case-file.md") + page("root-zone.md")))
    assert keys - set(re.findall(r"\w+", code)) == set()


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
