"""What we write is no more readable than the least readable input. Permissions are only ever taken away.

Windows has no such permissions: there a new file inherits its folder's, and nothing here has any effect.
"""

import os
import stat
import struct
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

Party = tuple[str, int]  # ("user", uid) or ("group", gid). A file's owner is never counted

_OTHERS: Party = ("others", 0)
_READ = 0o4
_ENTER = 0o1
_GROUP_BITS = 0o070
_OTHER_BITS = 0o007
# The tags of Linux's access control lists.
_NAMED_USER, _OWNING_GROUP, _NAMED_GROUP = 2, 4, 8


class Privacy:
    """Who may read what is written below `output`. Make one with `as_private_as`."""

    def __init__(self, output: Path) -> None:
        self._output = output
        self._readers: frozenset[Party] | None = None  # None is everyone
        self.earlier_umask: int | None = None

    @property
    def restricted(self) -> bool:
        return self._readers is not None

    def follow(self, inputs: Iterable[Path]) -> bool:
        """From now on, shut out whoever can't read one of `inputs`. Returns whether that is anybody new."""
        before = self._readers
        files = {Path(os.path.realpath(path)) for path in inputs} if os.name == "posix" else set()
        if not files:
            return False
        output = Path(os.path.realpath(self._output))
        # A closed folder above both an input and the output guards the two alike.
        folders = {folder for file in files for folder in file.parents} - {output, *output.parents}
        for paths, right in ((files, _READ), (folders, _ENTER)):
            for path in paths:
                self._narrow(_holders(path, right))
        if self._readers == before:
            return False
        self._tighten_umask(output)
        return True

    def exposes(self, path: Path) -> bool:
        return bool(self._excess(path))

    def hide(self, path: Path) -> bool:
        """Take away what the umask has missed: it is ignored under a default ACL, and other processes have their own.

        Returns False if the file stays exposed, as when it is somebody else's or its disk keeps no permissions.
        """
        with suppress(FileNotFoundError):
            if excess := self._excess(path):
                with suppress(OSError):
                    path.chmod(stat.S_IMODE(path.stat().st_mode) & ~excess)
                return not self.exposes(path)
        return True

    def _narrow(self, readers: frozenset[Party] | None) -> None:
        if readers is not None:
            self._readers = readers if self._readers is None else self._readers & readers

    def _tighten_umask(self, output: Path) -> None:
        group_may_read = ("group", _group_of_new_files(output)) in (self._readers or ())
        current = os.umask(_GROUP_BITS | _OTHER_BITS)
        os.umask(current | _OTHER_BITS | (0 if group_may_read else _GROUP_BITS))
        if self.earlier_umask is None:
            self.earlier_umask = current

    def _excess(self, path: Path) -> int:
        if self._readers is None or path.is_symlink():
            return 0
        exposed = {party for party, rights in _rights(path).items() if rights} - self._readers
        # Under an ACL, the group's bits cap every named user and group.
        return (_OTHER_BITS if _OTHERS in exposed else 0) | (_GROUP_BITS if exposed - {_OTHERS} else 0)


_in_force: ContextVar[Privacy | None] = ContextVar("privacy", default=None)


@contextmanager
def as_private_as(inputs: Iterable[Path], output: Path) -> Iterator[Privacy]:
    """Within the block, this process and those that it starts create files that only the inputs' readers can read."""
    privacy = Privacy(output)
    token = _in_force.set(privacy)
    try:
        privacy.follow(inputs)
        yield privacy
    finally:
        _in_force.reset(token)
        if privacy.earlier_umask is not None:
            os.umask(privacy.earlier_umask)


def hide_new_file(path: Path) -> None:
    """Inside `as_private_as`, hold a file to that rule."""
    if privacy := _in_force.get():
        privacy.hide(path)


def _holders(path: Path, right: int) -> frozenset[Party] | None:
    """Those who surely have this right, or None for everyone."""
    try:
        rights = _rights(path)
    except FileNotFoundError:  # whoever reads it will say so
        return None
    except OSError:
        return frozenset()
    denied = {party for party, held in rights.items() if not held & right}
    if not denied:
        return None
    if any(kind == "user" for kind, _ in denied):  # that user may belong to any of the groups
        return frozenset()
    return frozenset(rights.keys() - denied - {_OTHERS})


def _rights(path: Path) -> dict[Party, int]:
    """Each party's bits for reading, writing and entering."""
    status = path.stat()
    group_bits = (status.st_mode & _GROUP_BITS) >> 3
    rights = {_OTHERS: status.st_mode & _OTHER_BITS, ("group", status.st_gid): group_bits}
    for tag, bits, number in _access_list(path):
        if tag in (_NAMED_USER, _OWNING_GROUP, _NAMED_GROUP):
            kind = "user" if tag == _NAMED_USER else "group"
            rights[kind, status.st_gid if tag == _OWNING_GROUP else number] = bits & group_bits
    return rights


def _access_list(path: Path) -> list[tuple[int, int, int]]:
    if sys.platform != "linux":
        return []
    try:
        stored = os.getxattr(path, "system.posix_acl_access")
    except OSError:  # it has none, or its disk has no such lists
        return []
    return list(struct.iter_unpack("<HHI", stored[4:]))  # after the format's version: tag, bits and id


def _group_of_new_files(folder: Path) -> int:
    status = next(place for place in (folder, *folder.parents) if os.path.exists(place)).stat()
    inherited = status.st_mode & stat.S_ISGID or sys.platform != "linux"
    return status.st_gid if inherited else os.getegid()
