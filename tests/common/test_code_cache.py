"""The cache of compiled code, tried on a small package that is edited between runs."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import valleyflow

SOURCES = {
    "__init__": "",
    "constants": "FACTOR = 2\n",
    "inner": """
from toy import constants
from valleyflow.common.jit import compiled

@compiled
def scaled(x):
    return constants.FACTOR * x
""",
    "outer": """
from valleyflow.common.jit import compiled
from .inner import (
    scaled,
)

@compiled
def difference(pair):
    return scaled(pair.a - pair.b)
""",
    "pairs": "from collections import namedtuple\nPair = namedtuple('Pair', 'a b')\n",
    "__main__": """
from toy.outer import difference
from toy.pairs import Pair
print(difference(Pair(a=5, b=1)), "reused" if difference.stats.cache_hits else "compiled")
""",
}


@pytest.fixture
def toy(tmp_path):
    (tmp_path / "toy").mkdir()
    for name, text in SOURCES.items():
        (tmp_path / "toy" / f"{name}.py").write_text(text)
    return tmp_path / "toy"


def run(toy, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(Path(valleyflow.__file__).parents[1]), **variables}
    command = [sys.executable, "-B", "-m", "toy"]
    return subprocess.check_output(command, cwd=toy.parent, env=environment, text=True).strip()


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new))


def test_code_is_reused_until_anything_in_it_changes(toy):
    assert run(toy) == "8 compiled"
    edit(toy / "__main__.py", "a=5", "a=6")
    assert run(toy) == "10 reused"
    edit(toy / "constants.py", "2", "3")
    assert run(toy) == "15 compiled"
    assert len(list(toy.glob("__pycache__/*.nbc"))) == 2
    edit(toy / "pairs.py", "'a b'", "'b a'")
    assert run(toy) == "15 compiled"


def test_a_cache_that_names_a_lost_class_or_is_damaged_is_replaced(toy):
    run(toy)
    first, second = toy.glob("__pycache__/*.nbc")
    first.write_bytes(b"ctoy.pairs\nGone\n.")
    second.write_bytes(pickle.dumps(range(9))[:-4])
    assert run(toy) == "8 compiled"
    assert run(toy) == "8 reused"


@pytest.mark.skipif(sys.platform != "linux", reason="sets the user's cache folder as Linux does")
def test_a_package_that_cannot_be_written_uses_the_users_cache_or_none(toy):
    blocked = toy / "__pycache__"
    blocked.touch()  # Unlike permissions, a file in the way also stops root.
    assert run(toy, XDG_CACHE_HOME=str(blocked)) == "8 compiled"
    assert run(toy, XDG_CACHE_HOME=str(toy.parent / "cache")) == "8 compiled"
    assert run(toy, XDG_CACHE_HOME=str(toy.parent / "cache")) == "8 reused"
