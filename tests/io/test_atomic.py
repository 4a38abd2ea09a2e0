import sys
from pathlib import Path

import pytest

from napari_suppose import SupposeError
from napari_suppose.io.atomic import atomic_write, write_text


def test_nothing_is_replaced_unless_asked(tmp_path):
    path = tmp_path / "new folder" / "é.txt"
    write_text(path, "one")
    with pytest.raises(SupposeError, match="exists already"):
        write_text(path, "two")
    assert path.read_text() == "one"
    write_text(path, "two", overwrite=True)
    assert [file.read_text() for file in path.parent.iterdir()] == ["two"]


@pytest.mark.parametrize(
    ("raised", "seen"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "No space left"), SupposeError)],
)
def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path, raised, seen):
    path = tmp_path / "a"
    path.write_text("old")
    with pytest.raises(seen), atomic_write(path, overwrite=True) as file:  # noqa: PT012
        file.write(b"half")
        raise raised
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_file_that_appears_meanwhile_is_kept(tmp_path):
    path = tmp_path / "a"
    with pytest.raises(SupposeError, match="exists already"), atomic_write(path):
        path.write_text("theirs")
    assert path.read_text() == "theirs"


def test_a_folder_is_no_place_for_a_file_nor_a_file_for_a_folder(tmp_path):
    with pytest.raises(SupposeError, match="folder"):
        write_text(tmp_path, "", overwrite=True)
    (tmp_path / "a").touch()
    with pytest.raises(SupposeError, match="could not be written"):
        write_text(tmp_path / "a" / "b", "")


@pytest.mark.skipif(sys.platform == "win32", reason="links and modes are POSIX's")
def test_links_are_written_through_and_modes_are_the_usual_ones(tmp_path):
    (tmp_path / "real").touch()
    usual = (tmp_path / "real").stat().st_mode
    (tmp_path / "link").symlink_to("real")
    write_text(tmp_path / "link", "new", overwrite=True)
    assert (tmp_path / "real").read_text() == "new"
    assert (tmp_path / "real").stat().st_mode == usual


def test_a_file_that_another_program_holds_is_named_and_kept(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "Access is denied")

    (path := tmp_path / "summary.csv").write_text("old")
    if sys.platform != "win32":  # elsewhere an open file can be replaced
        monkeypatch.setattr(Path, "replace", refuse)
    with path.open(), pytest.raises(SupposeError, match=r"summary\.csv.*open in another program"):
        write_text(path, "new", overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
