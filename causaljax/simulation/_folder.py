"""Study folders. The format is described in docs/study-folders.md."""

import contextlib
import dataclasses
import json
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from filelock import FileLock, Timeout

from causaljax._errors import DataError, listing, warn
from causaljax._files import PARTIAL, atomic, locks_work, write_csv
from causaljax.replicates import ALWAYS, LIMITS, Part
from causaljax.simulation._additions import Numbers, extended, is_same
from causaljax.simulation._layout import Layout, Span

FORMAT = 3
_TABLES = ("replicates.csv", "summary.csv")
_PART = re.compile(r"(\d+)-(\d+)-(\d+)(?:-\d+)?\.npz")


class Manifest(NamedTuple):
    """What `study.json` holds. `replicates` is the largest number that was asked for."""

    format: int
    replicates: int
    layout: Layout
    numbers: Numbers


@dataclass
class Folder:
    path: Path
    unsaved: int = 0

    @property
    def manifest(self) -> Path:
        return self.path / "study.json"

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other writers out. The lock ends with its process, so a killed run blocks nobody."""
        if self.path.exists() and not self.path.is_dir():
            raise DataError(f"{self.path} is a file, and a study needs a folder.")
        self.path.mkdir(parents=True, exist_ok=True)
        if not locks_work(self.path):
            warn(
                f"The file system of {self.path} has no locks, so a second run there would not be "
                "noticed. Start only one."
            )
            yield
            return
        lock = FileLock(self.path / "study.lock")
        try:
            lock.acquire(blocking=False)
        except Timeout:
            raise DataError(
                f"Another run is writing to {self.path}. Wait for it, or use another folder."
            ) from None
        try:
            yield
        finally:
            lock.release()

    def read_manifest(self) -> Manifest:
        if not self.manifest.is_file():
            raise DataError(f"{self.path} is not a study folder: it has no study.json.")
        try:
            stored = json.loads(self.manifest.read_bytes())
            if (version := stored["format"]) in range(1, FORMAT + 1):
                layout = Layout(**stored["design"])
                if version == 1:
                    layout.of_format_1.extend(dict.fromkeys(c["method"] for c in layout.cells))
                numbers = Numbers(**stored["numbers"]) if version > 2 else Numbers.of(layout)
                return Manifest(version, int(stored["replicates"]), layout, numbers)
        except (ValueError, KeyError, TypeError) as error:
            raise DataError(
                f"{self.manifest} is damaged ({error}). Restore it, or use another folder."
            ) from None
        raise DataError(
            f"{self.path} has format {version}, and this version of causaljax reads formats up to "
            f"{FORMAT}. Upgrade causaljax."
        )

    def methods_of_format_1(self) -> list[str]:
        return self.read_manifest().layout.of_format_1 if self.manifest.is_file() else []

    def manifest_for(self, layout: Layout) -> Manifest:
        """Return the manifest under which the folder would hold a design, or refuse the design.

        A folder stays in its format until something is added to it.
        """
        if not self.manifest.exists():
            if taken := [name for name in (*_TABLES, "parts") if (self.path / name).exists()]:
                raise DataError(
                    f"{self.path} has {listing(taken)} but no study.json. Use another folder."
                )
            return Manifest(FORMAT, 0, layout, Numbers.of(layout))
        stored = self.read_manifest()
        if is_same(vars(layout), vars(stored.layout)):
            return stored
        numbers = extended(stored.layout, stored.numbers, layout, self.different)
        return Manifest(FORMAT, stored.replicates, layout, numbers)

    def different(self, reason: str) -> DataError:
        return DataError(
            f"{self.path} holds a different design: {reason}. Nothing was changed. Use another "
            "folder, or repeat the stored design. Methods, sample sizes and settings may be added."
        )

    def write_manifest(self, manifest: Manifest) -> None:
        if self.manifest.exists() and self.read_manifest() == manifest:
            return
        version, replicates, layout, numbers = manifest
        optional = ("intervals", "keep", "of_format_1", "note")
        design = {
            name: v for name, v in dataclasses.asdict(layout).items() if v or name not in optional
        }
        document = {"format": version, "replicates": replicates, "design": design}
        if version > 2:
            document["numbers"] = numbers._asdict()
        else:
            design.pop("of_format_1", None)
        for table in _TABLES:  # they would describe less than the folder is about to hold
            (self.path / table).unlink(missing_ok=True)
        with atomic(self.manifest) as file:
            file.write(json.dumps(document, indent=1).encode())

    def read_parts(self, manifest: Manifest) -> dict[Span, Part]:
        parts, damaged = {}, {}
        for path in sorted((self.path / "parts").glob("*.npz")):
            if named := _PART.fullmatch(path.name):
                setting, first, stop = map(int, named.groups())
                part = _read_part(path, stop - first, manifest.numbers)
                if setting in manifest.numbers.settings:
                    span = Span(manifest.numbers.settings.index(setting), first, stop, ())
                    if part is None:
                        damaged[path.name] = span
                    else:
                        parts[span._replace(cells=part.cells)] = part
        gaps = list(manifest.layout.gaps(list(parts), manifest.replicates)) if damaged else []
        if lost := [name for name, span in damaged.items() if any(map(span.overlaps, gaps))]:
            warn(
                f"Skipped the damaged parts {listing(lost)}. Running the study computes them again."
            )
        return parts

    def write_part(self, manifest: Manifest, span: Span, part: Part) -> None:
        numbers, cells = manifest.numbers, [manifest.numbers.cells[k] for k in span.cells]
        name = f"{numbers.settings[span.setting]:04d}-{span.first:09d}-{span.stop:09d}"
        arrays = dict(manifest.layout.completed(part).values)
        # NumPy names a file after each array, which a user's names may not suit.
        own = {k: arrays.pop(k) for k in list(arrays) if k not in (*ALWAYS, *LIMITS)}
        if manifest.format > 2 or own:
            name += f"-{min(cells):04d}"
            arrays |= {
                f"more_{k}": v.astype(str if v.dtype == object else float)
                for k, v in enumerate(own.values())
            }
            arrays |= {"cells": np.array(cells), "more": np.array(list(own), str)}
        with self._despite_errors():
            (self.path / "parts").mkdir(exist_ok=True)
            with atomic(self.path / "parts" / f"{name}.npz") as file:
                np.savez(file, **arrays)

    def finish(self, replicates: pd.DataFrame, summary: pd.DataFrame) -> None:
        for leftover in self.path.glob(f"parts/*.npz{PARTIAL}"):
            leftover.unlink()
        for name, table in zip(_TABLES, (replicates, summary), strict=True):
            with self._despite_errors():
                write_csv(table, self.path / name)

    @contextlib.contextmanager
    def _despite_errors(self) -> Iterator[None]:
        """Turn a failed write into a warning, so that the results in memory are not lost."""
        try:
            yield
        except OSError as error:
            if not self.unsaved:
                warn(
                    f"Could not write to {self.path}: {error.strerror or error}. The run goes on; "
                    "free some space and run it again to store what is missing."
                )
            self.unsaved += 1


def _read_part(path: Path, count: int, numbers: Numbers) -> Part | None:
    """Return None for a damaged part. One of format 1 or 2 has the study's first cells."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            values = {
                name: stored[name]
                for name in (*ALWAYS, *LIMITS)
                if name in ALWAYS or name in stored
            }
            values |= {
                str(name): stored[f"more_{k}"] for k, name in enumerate(stored.get("more", ()))
            }
            cells = tuple(
                map(numbers.cells.index, stored.get("cells", range(values["se"].shape[-1])))
            )
    except (
        OSError,
        ValueError,
        LookupError,
        EOFError,
        RuntimeError,
        TypeError,
        zipfile.BadZipFile,
    ):
        return None
    fits = all(each.shape == (count, len(cells)) for each in values.values())
    return Part(cells, values) if fits and cells else None
