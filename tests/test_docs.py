"""The docs say what the code does."""

import re

import numpy as np
import pytest

from curtaild.agent.settings import AgentConfig
from curtaild.config.file import load_config, load_settings
from harness.site import ROOT
from tests.generated_docs import DOCS, generated

PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]


def blocks(language):
    return [block for page in PAGES for block in re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)]


def test_the_schemas_and_the_reference_are_current():
    assert [path.name for path, text in generated().items() if path.read_text() != text] == [], "run `make docs`"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[\w-]+)?\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_example_of_configuration_is_valid(offline):
    for block in blocks("toml"):
        if block.startswith("customer ="):
            assert load_settings(offline.write("agent.toml", block), AgentConfig)
        else:
            head = "" if "[[portfolios]]" in block else 'timezone = "UTC"\ncustomers = "customers.csv"\n'
            assert load_config(offline.write("example.toml", head + block))


def test_the_python_example_runs():
    (example,), names = blocks("python"), {}
    exec(example, names)
    assert np.array_equal(names["plan"].strategies, [0, 0, -1])
