"""The run folder: its scratch and stages, and results that are replaced only by complete new ones."""

import os
import re
import shutil
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path, PurePosixPath
from typing import Any

from snfp.flows.run.locking import HOLDER, LOCK, locked
from snfp.flows.run.manifest import MANIFEST, Manifest, read_manifest
from snfp.flows.terminal import say
from snfp_core.durability import sync, sync_all
from snfp_core.errors import InputError, SnfpError
from snfp_core.files import PARTIAL_SUFFIX, link, write_json
from snfp_core.privacy import Privacy, as_private_as
from snfp_core.storage_faults import storage_faults

RESULTS = "results.json"
REPORT = "report.html"
CELLS = "cells"  # holds a folder of results for each cell
_HALFWAY = "The results here are only partly published."
# A stage's folder, its record, its checkpoints, or scratch for one of these.
_OUR_STAGE_ENTRY = re.compile(r"\.?(?P<name>[a-z]+-[0-9a-f]{16})(?P<suffix>|\.json|\.keep|\.[\w.]+\.partial)")


def files_below(folder: Path) -> list[str]:
    """A fault of the storage is raised, since a list with gaps would pass for all of a stage or of the results."""
    try:
        with os.scandir(folder) as listing:  # pathlib takes many times as long, which tells over many small cells
            entries = list(listing)
    except (FileNotFoundError, NotADirectoryError):
        return []
    found = []
    for entry in entries:
        if entry.is_dir(follow_symlinks=False):
            found += [f"{entry.name}/{name}" for name in files_below(folder / entry.name)]
        elif entry.is_file():
            found.append(entry.name)
    return sorted(found)


def link_files(source: Path, target: Path, names: list[str] | None = None) -> None:
    """Those named, or else all."""
    for name in files_below(source) if names is None else names:
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        link(source / name, target / name)


class RunFolder:
    def __init__(self, root: Path, privacy: Privacy | None = None) -> None:
        self.root = root
        self.stages = root / "stages"
        self.manifest = read_manifest(root / MANIFEST)
        self._privacy = privacy or Privacy(root)
        self._warned = False

    def keep_as_private_as(self, inputs: Iterable[Path]) -> None:
        if self._privacy.follow(inputs):
            self.hide_earlier_files()

    def hide_earlier_files(self) -> None:
        """The inputs may have been more readable when these were written.

        Closing `stages/` also guards whatever is written there by a remote worker, which has a umask of its own.
        """
        if not self._privacy.restricted:
            return
        self.stages.mkdir(exist_ok=True)
        if self._privacy.exposes(self.stages):
            self._hide([self.stages, *self.stages.rglob("*")])
        names = {Path(name) for name in (*self.manifest.files, MANIFEST, LOCK, HOLDER)}
        folders = {folder for name in names for folder in name.parents[:-1]}
        self._hide(self.root / name for name in names | folders)

    def require_ours(self, names: Collection[str]) -> None:
        """Refuse to write where somebody else's file is, or where a rename would fail halfway."""
        ours = set(self.manifest.files)
        for folder in {self.stages, *((self.root / name).parent for name in names)}:
            if folder.is_dir() and folder.stat().st_dev != self.root.stat().st_dev:
                raise InputError(
                    f"{folder}: this leads to another disk, so results can't be renamed into place. Remove the link, "
                    "and point output itself at that disk."
                )
        for name in names:
            blocked = [folder for folder in PurePosixPath(name).parents if (self.root / folder).is_file()]
            if blocked or (name not in ours and os.path.lexists(self.root / name)):
                raise InputError(
                    f"{self.root / (blocked[0] if blocked else name)}: this is in the way, and {MANIFEST} does not "
                    "list it as written by snfp. Move it, or set output to a folder of its own."
                )

    @contextmanager
    def scratch(self, name: str) -> Iterator[Path]:
        """A new folder with a name of its own, since a killed run's tasks may live on in a cluster and still write."""
        folder = self.stages / f"{name}.{uuid.uuid4().hex[:12]}{PARTIAL_SUFFIX}"
        folder.mkdir(parents=True)
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def publish(self, source: Path, supersedes: Callable[[str], bool], **changes: Any) -> None:
        """Move the files of `source` into place. If one of them can't go there, the old results are put back."""
        self.finish_publishing()  # a retry must not forget what the last try had yet to remove
        new = files_below(source)
        self.require_ours(new)
        self._hide(source.rglob("*"))
        outgoing = {name for name in self.manifest.files if supersedes(name)} - set(new)
        files = sorted({*self.manifest.files, *new} - outgoing)
        before = self.manifest
        refusal = _explaining_refusal(self.root, "The earlier results are as they were.")
        with self.scratch(f"previous-{'0' * 16}") as previous, refusal:
            link_files(self.root, previous, [name for name in (*new, *outgoing) if (self.root / name).exists()])
            self._announce(source, replace(before, files=files, outgoing=sorted(outgoing), **changes))
            try:
                self._move_in()
            except KeyboardInterrupt:
                self._move_in()
                raise
            except OSError:
                self._put_back(previous, before, new)
                raise

    def finish_publishing(self) -> None:
        """Complete the renames that a killed run had begun."""
        with _explaining_refusal(self.root, _HALFWAY):
            self._move_in()

    def _announce(self, source: Path, manifest: Manifest) -> None:
        """Once the manifest names the incoming files, a kill or a power cut only delays their arrival."""
        incoming = source.rename(self.stages / f"incoming-{uuid.uuid4().hex[:16]}")
        names = files_below(incoming)
        sync_all([*(incoming / name for name in names), *_folders_of(names, incoming), self.stages])
        self._save(replace(manifest, incoming=incoming.name))

    def _put_back(self, previous: Path, before: Manifest, new: list[str]) -> None:
        """Publish again the old files that had already given way, and remove the new ones that had none."""
        failed = self.stages / str(self.manifest.incoming)
        arrived = set(new) - set(files_below(failed))
        old = files_below(previous)
        with _explaining_refusal(self.root, _HALFWAY), self.scratch(f"restored-{'0' * 16}") as restored:
            link_files(previous, restored, [name for name in old if name in arrived or not (self.root / name).exists()])
            self._announce(restored, replace(before, outgoing=sorted(arrived - set(old))))
            self._move_in()
        shutil.rmtree(failed, ignore_errors=True)

    def _move_in(self) -> None:
        """results.json leaves first and arrives last: while it is there, every file beside it is of the same run."""
        if self.manifest.incoming is None:
            return
        incoming = self.stages / self.manifest.incoming
        if not incoming.is_dir():  # the user has deleted stages/, so what is here may be the old results or a mix
            files = sorted({*self.manifest.files, *self.manifest.outgoing})
            self._save(replace(self.manifest, stamp="", files=files, incoming=None, outgoing=[]))
            return
        waiting = files_below(incoming)
        folders = _folders_of(waiting, self.root)
        for folder in folders:
            folder.mkdir(parents=True, exist_ok=True)
        if RESULTS in waiting:
            (self.root / RESULTS).unlink(missing_ok=True)
            sync(self.root)
        for name in self.manifest.outgoing:
            (self.root / name).unlink(missing_ok=True)
        for name in waiting:
            if name != RESULTS:
                os.replace(incoming / name, self.root / name)
        sync_all(folders)
        if RESULTS in waiting:
            os.replace(incoming / RESULTS, self.root / RESULTS)
        emptied = {folder for name in self.manifest.outgoing for folder in Path(name).parents[:-1]}
        for folder in sorted(emptied, reverse=True):
            with suppress(OSError):
                (self.root / folder).rmdir()  # only if empty
        self._save(replace(self.manifest, incoming=None, outgoing=[]))
        shutil.rmtree(incoming, ignore_errors=True)

    def prune(self, keep: Collection[str]) -> None:
        """Remove scratch, and every stage that is neither in `keep` nor behind the published results."""
        wanted = {*keep, *self.manifest.stages}
        self._remove(lambda name: name not in wanted)

    def remove_scratch(self) -> None:
        self._remove(lambda name: False)

    def _remove(self, superseded: Callable[[str], bool]) -> None:
        for path in list(self.stages.iterdir()) if self.stages.is_dir() else []:
            entry = _OUR_STAGE_ENTRY.fullmatch(path.name)
            if entry and (superseded(entry["name"]) or entry["suffix"].endswith(PARTIAL_SUFFIX)):
                if path.is_dir():
                    shutil.rmtree(path, ignore_errors=True)
                else:
                    path.unlink(missing_ok=True)
        for path in list(self.stages.glob(f"cache-{'[0-9a-f]' * 16}/*{PARTIAL_SUFFIX}")):
            shutil.rmtree(path, ignore_errors=True)
        for name in (MANIFEST, HOLDER):
            for path in self.root.glob(f".{name}.*{PARTIAL_SUFFIX}"):
                path.unlink(missing_ok=True)

    def _save(self, manifest: Manifest) -> None:
        write_json(self.root / MANIFEST, asdict(manifest), synced=True)
        self.manifest = manifest

    def _hide(self, paths: Iterable[Path]) -> None:
        exposed = [path for path in paths if not self._privacy.hide(path)] if self._privacy.restricted else []
        if exposed and not self._warned:
            self._warned = True
            say(
                f"Warning: {exposed[0]} can be read by people who can't read the inputs, and snfp could not change "
                "that. Set output to a folder of your own, on a disk that keeps permissions."
            )


@contextmanager
def open_run_folder(root: Path, inputs: Iterable[Path] = ()) -> Iterator[RunFolder]:
    """Hold the folder, and keep our files in it as private as `inputs`."""
    with as_private_as(inputs, root) as privacy, locked(root):
        folder = RunFolder(root, privacy)
        folder.finish_publishing()
        folder.hide_earlier_files()
        try:
            yield folder
        finally:
            folder.remove_scratch()  # tasks that outlived a failed stage may have made its folder again


def _folders_of(names: list[str], root: Path) -> set[Path]:
    return {root / folder for name in names for folder in PurePosixPath(name).parents}


@contextmanager
def _explaining_refusal(root: Path, state: str) -> Iterator[None]:
    try:
        with storage_faults(root):
            yield
    except OSError as error:
        raise SnfpError(
            f"{error.filename2 or error.filename or root}: this can't be replaced ({error.strerror}). {state} Close it "
            "if Excel or another program has it open, or check its permissions. Then give the same command again."
        ) from error
