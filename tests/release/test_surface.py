"""A program written against a release keeps working."""

from tests.release.surface import released, surface


def test_no_released_name_has_gone(site):
    assert sorted(released() - surface(site)) == []
