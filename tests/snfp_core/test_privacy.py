import os
import stat
import struct

import pytest

from snfp_core.files import write_json
from snfp_core.privacy import as_private_as

pytestmark = pytest.mark.skipif(os.name != "posix", reason="Windows has no permission bits")

OWNER, USER, GROUP, MASK, OTHERS = 1, 2, 4, 16, 32
NOBODY = 2**32 - 1


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    assert os.umask(before) == 0o022


@pytest.fixture
def source(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "sales.csv").touch()
    return tmp_path / "data" / "sales.csv"


def modes_written(inputs, output):
    """Those of a new folder, and of a new file in it."""
    with as_private_as(inputs, output):
        write_json(output / "new" / "results.json", {})
    return [stat.S_IMODE(path.stat().st_mode) for path in (output / "new", output / "new" / "results.json")]


def set_list(path, kind, colleague, group=0):
    """An access control list in which user 4321 has the bits `colleague`."""
    entries = [(OWNER, 7, NOBODY), (USER, colleague, 4321), (GROUP, group, NOBODY), (MASK, 5, NOBODY)]
    stored = b"".join(struct.pack("<HHI", *entry) for entry in [*entries, (OTHERS, 0, NOBODY)])
    try:
        os.setxattr(path, f"system.posix_acl_{kind}", struct.pack("<I", 2) + stored)
    except (OSError, AttributeError):
        pytest.skip("this disk has no access control lists")


@pytest.mark.parametrize(
    ("file", "folder", "expected"),
    [
        (0o644, 0o755, [0o755, 0o644]),
        (0o666, 0o711, [0o755, 0o644]),
        (0o640, 0o755, [0o750, 0o640]),
        (0o644, 0o750, [0o750, 0o640]),
        (0o400, 0o755, [0o700, 0o600]),
        (0o644, 0o700, [0o700, 0o600]),
        (0o604, 0o755, [0o700, 0o600]),
    ],
)
def test_the_least_readable_input_and_its_folders_decide(source, tmp_path, file, folder, expected):
    (tmp_path / "public.csv").touch()
    (tmp_path / "link.csv").symlink_to(source)
    source.chmod(file)
    source.parent.chmod(folder)
    assert modes_written([tmp_path / "public.csv", tmp_path / "link.csv"], tmp_path / "run") == expected


def test_a_group_reads_the_output_only_if_it_is_the_inputs_group(source, tmp_path):
    source.chmod(0o640)
    licensed = next((group for group in os.getgroups() if group != source.stat().st_gid), 4321)
    try:
        os.chown(source, -1, licensed)
    except OSError:
        pytest.skip("this user has only one group")
    assert modes_written([source], tmp_path / "run")[1] == 0o600
    (tmp_path / "team").mkdir()
    os.chown(tmp_path / "team", -1, licensed)
    (tmp_path / "team").chmod(0o2775)
    assert modes_written([source], tmp_path / "team" / "run")[1] == 0o640


def test_an_inputs_list_is_not_taken_for_its_group(source, tmp_path):
    set_list(source, "access", colleague=4)
    assert source.stat().st_mode & stat.S_IRGRP
    assert modes_written([source], tmp_path / "run")[1] == 0o600


def test_a_default_list_lets_in_only_those_who_can_read_the_input(source, tmp_path):
    for name in ("closed", "open"):
        (tmp_path / name).mkdir()
        set_list(tmp_path / name, "default", colleague=5)
    source.chmod(0o600)
    assert modes_written([source], tmp_path / "closed")[1] == 0o600
    set_list(source, "access", colleague=4)
    assert modes_written([source], tmp_path / "open")[1] == 0o640
