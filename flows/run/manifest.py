"""The list of every file that we put in a run folder outside `stages/`. Nothing else there is replaced or deleted."""

from dataclasses import dataclass, field, fields
from pathlib import Path

from snfp_core.errors import InputError
from snfp_core.files import read_json, refuse_newer
from snfp_core.results import EarlierRun

FORMAT = 1
MANIFEST = "snfp-manifest.json"


@dataclass(frozen=True)
class Manifest:
    format: int = FORMAT
    stamp: str = ""  # the fingerprint of everything behind the published results
    files: list[str] = field(default_factory=list)
    stages: list[str] = field(default_factory=list)
    history: list[EarlierRun] = field(default_factory=list)
    # While results are being replaced: the folder that holds the new files, and the old files to remove.
    incoming: str | None = None
    outgoing: list[str] = field(default_factory=list)


def read_manifest(path: Path) -> Manifest:
    if not path.exists():
        return Manifest()
    try:
        stored = read_json(path)
        refuse_newer(path, stored, FORMAT)
        manifest = Manifest(**{entry.name: stored[entry.name] for entry in fields(Manifest) if entry.name in stored})
        # A run folder may come from somebody else, so its manifest must not reach outside it.
        names = [Path(name) for name in (*manifest.files, *manifest.outgoing, manifest.incoming or "")]
        if "files" in stored and not any(name.is_absolute() or ".." in name.parts for name in names):
            return manifest
    except (ValueError, TypeError):
        pass
    raise InputError(f"{path}: this file is damaged. Restore it, or set output to a new folder.")
