"""The manual's recipes, as they stand there."""

import re

import pytest

from testbed import ROOT

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def test_each_recipe_runs_and_checks_itself():
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/recipes.md").read_text(), re.DOTALL)
    assert len(blocks) == 8 and all("assert" in block for block in blocks[1:])
    for block in blocks[1:]:
        exec(blocks[0] + block, {})
