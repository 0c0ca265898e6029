import pytest

from backtape.adapters.text_files import read_text
from backtape.events.errors import InputError

SKILL = 'name = "café"\nstrategy = """\nBuy low.\n"""\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_text_is_the_same_however_an_editor_saved_it(tmp_path, encoding, line_end):
    (path := tmp_path / "skill.toml").write_bytes(SKILL.replace("\n", line_end).encode(encoding))
    assert read_text(path) == SKILL


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"# a\n" + SKILL.encode("cp1252"), "line 2: byte 0xe9 is not valid UTF-8. Save the file as UTF-8"),
        (b"\xef\xbb\xbf\r\n", "is empty"),
        (b"a" * 50 + b"\0", "is not a text file"),
        (b"a" * 101, "larger than the limit"),
    ],
)
def test_what_is_not_text_is_refused(tmp_path, content, message):
    (path := tmp_path / "skill.toml").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_text(path, max_bytes=100)
