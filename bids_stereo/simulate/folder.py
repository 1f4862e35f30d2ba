"""The simulator's folder: it lists each file it writes, and later replaces those alone."""

from contextlib import suppress
from pathlib import Path

import nibabel as nib
import numpy as np

from bids_stereo.core.errors import ExitCode, StereoError
from bids_stereo.core.space import Array, Volume
from bids_stereo.io.files import atomic, cannot_write, sidecar_path, write_json, write_text
from bids_stereo.io.images import write_image

TRUTH = Path("derivatives/truth")
LISTING = TRUTH / "files.txt"


class Folder:
    def __init__(self, root: Path) -> None:
        """Take a new or empty folder, or clear an earlier simulation out of one."""
        self.root = root
        self.names: list[str] = []
        try:
            if (root / LISTING).is_file():
                self._clear()
            elif root.exists() and (not root.is_dir() or any(root.iterdir())):
                raise StereoError(
                    root,
                    "This is neither an empty folder nor one that the simulator wrote.",
                    "Choose a new or empty folder.",
                    ExitCode.CANNOT_WRITE,
                )
        except OSError as error:
            raise cannot_write(root, error) from error

    def claim(self, name: Path) -> Path:
        """List a file before it is written, so that an interrupted simulation can be replaced."""
        self.names.append(name.as_posix())
        write_text(self.root / LISTING, "\n".join(self.names) + "\n")
        return self.root / name

    def json(self, name: Path, value: object) -> None:
        write_json(self.claim(name), value)

    def table(self, name: Path, header: list[str], rows: list[list[object]]) -> None:
        lines = ["\t".join(header), *("\t".join(map(str, row)) for row in rows)]
        write_text(self.claim(name), "\n".join(lines) + "\n")

    def image(
        self,
        name: Path,
        volume: Volume,
        sidecar: dict[str, object] | None,
        tr_s: float | None = None,
    ) -> None:
        if sidecar is not None:
            self.claim(sidecar_path(name))
        write_image(self.claim(name), volume, sidecar, tr_s)

    def surface(self, name: Path, vertices_mm: Array, faces: Array) -> None:
        arrays = [
            nib.gifti.GiftiDataArray(vertices_mm.astype(np.float32), "pointset"),
            nib.gifti.GiftiDataArray(faces.astype(np.int32), "triangle"),
        ]
        self._gifti(name, arrays)

    def vertex_map(self, name: Path, values: Array) -> None:
        self._gifti(name, [nib.gifti.GiftiDataArray(values)])

    def _gifti(self, name: Path, arrays: list[nib.gifti.GiftiDataArray]) -> None:
        with atomic(self.claim(name)) as scratch:
            nib.GiftiImage(darrays=arrays).to_filename(scratch)

    def _clear(self) -> None:
        root = self.root.resolve()
        for name in (root / LISTING).read_text(encoding="utf-8", errors="replace").splitlines():
            path = root / name
            if not (path.parent.resolve().is_relative_to(root) and path.is_file()):
                continue
            path.unlink()
            # Stops at the first folder that still holds something; the root holds the listing.
            with suppress(OSError):
                for parent in path.parents:
                    parent.rmdir()
