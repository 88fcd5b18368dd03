from pathlib import Path

from tests import public_api

PINNED = set(Path(public_api.__file__).with_suffix(".txt").read_text().splitlines())


def test_nothing_that_was_released_has_gone_or_changed():
    assert sorted(PINNED - set(public_api.lines())) == []


def test_nothing_has_become_public_without_being_listed():
    assert sorted(set(public_api.lines()) - PINNED) == []
