from pathlib import Path

import pytest

import jaxga

PAGE = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
PACKAGES = ["algorithms", "local", "operators", "problems", "smoother", "stop"]


@pytest.mark.parametrize(
    "package", [jaxga, *(getattr(jaxga, name) for name in PACKAGES)], ids=["jaxga", *PACKAGES]
)
def test_the_reference_has_every_public_name(package):
    assert [name for name in package.__all__ if name not in PACKAGES and f"`{name}`" not in PAGE] == []
