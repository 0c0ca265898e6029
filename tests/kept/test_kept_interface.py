"""Programs written against a release keep working. If this fails, mend the code: nothing leaves interface.txt."""

from kept.interface import present, released


def test_all_that_was_released_is_still_there():
    before, now = released(), present()
    assert "backtape.run()" in before
    assert sorted(before.keys() - now.keys()) == []
    assert {name: gone for name, parts in before.items() if (gone := parts - now[name])} == {}
