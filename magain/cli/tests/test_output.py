import os

import pytest

from magain.cli.output import prepare_output


def test_missing_folders_are_created(tmp_path):
    folder = tmp_path / "night 1" / "out"
    assert prepare_output(folder, ["a", "b"], overwrite=False) == [folder / "a", folder / "b"]
    assert list(folder.iterdir()) == []


def test_only_the_products_need_overwrite(tmp_path):
    (tmp_path / "b").write_text("earlier")
    prepare_output(tmp_path, ["a"], overwrite=False)
    with pytest.raises(FileExistsError, match="--overwrite"):
        prepare_output(tmp_path, ["a", "b"], overwrite=False)
    prepare_output(tmp_path, ["a", "b"], overwrite=True)
    assert (tmp_path / "b").read_text() == "earlier"


def test_file_in_place_of_the_folder(tmp_path):
    (tmp_path / "out").touch()
    with pytest.raises(NotADirectoryError, match="not a folder"):
        prepare_output(tmp_path / "out", ["a"], overwrite=True)


def test_folder_in_place_of_a_product(tmp_path):
    (tmp_path / "a").mkdir()
    with pytest.raises(IsADirectoryError, match="is a folder"):
        prepare_output(tmp_path, ["a"], overwrite=True)


def test_read_only_folder(tmp_path, monkeypatch):
    # Not chmod, which does not stop root.
    monkeypatch.setattr(os, "access", lambda path, mode: False)
    with pytest.raises(PermissionError, match="not writable"):
        prepare_output(tmp_path, ["a"], overwrite=False)
