"""Study folders. The format is described in docs/study-folders.md."""

import contextlib
import dataclasses
import json
import re
import zipfile
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from filelock import FileLock, Timeout

from causaljax._errors import DataError, listing, warn
from causaljax._files import PARTIAL, atomic, locks_work, write_csv
from causaljax.replicates._parts import ALWAYS, LIMITS, Part
from causaljax.simulation._additions import Numbers, extended, is_same
from causaljax.simulation._code_record import StudyCode
from causaljax.simulation._layout import Layout, Span

FORMAT = 4
_TABLES = ("replicates.csv", "summary.csv")
_PART = re.compile(r"(\d+)-(\d+)-(\d+)(?:-\d+)?\.npz")


class Manifest(NamedTuple):
    """What `study.json` holds. `replicates` is the largest number that was asked for.

    `code` is None before format 4. `recomputing` names the methods that a run began anew and has
    not finished. `stops` has the replicates of any setting that needs fewer, by its number.
    """

    format: int
    replicates: int
    layout: Layout
    numbers: Numbers
    code: StudyCode | None = None
    recomputing: tuple[str, ...] = ()
    stops: Mapping[int, int] = {}

    @property
    def counts(self) -> list[int]:
        """The replicates that each setting is to have."""
        return [self.stops.get(number, self.replicates) for number in self.numbers.settings]

    def having(self, counts: Iterable[int]) -> "Manifest":
        stops = dict(zip(self.numbers.settings, counts, strict=True))
        most = max(stops.values())
        return self._replace(replicates=most, stops={k: c for k, c in stops.items() if c < most})

    @classmethod
    def of(cls, layout: Layout, code: StudyCode) -> "Manifest":
        return cls(FORMAT, 0, layout, Numbers.of(layout), code)


@dataclass
class Folder:
    path: Path
    unsaved: int = 0

    @property
    def manifest(self) -> Path:
        return self.path / "study.json"

    @property
    def has_tables(self) -> bool:
        return any((self.path / name).exists() for name in _TABLES)

    @contextlib.contextmanager
    def locked(self) -> Iterator["Folder"]:
        """Keep other writers out. The lock ends with its process, so a killed run blocks nobody."""
        if self.path.exists() and not self.path.is_dir():
            raise DataError(f"{self.path} is a file, and a study needs a folder.")
        self.path.mkdir(parents=True, exist_ok=True)
        if not locks_work(self.path):
            warn(
                f"The file system of {self.path} has no locks, so a second run there would not be "
                "noticed. Start only one."
            )
            yield self
            return
        lock = FileLock(self.path / "study.lock")
        try:
            lock.acquire(blocking=False)
        except Timeout:
            raise DataError(
                f"Another run is writing to {self.path}. Wait for it, or use another folder."
            ) from None
        try:
            yield self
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
                code = StudyCode.from_json(stored["code"]) if version > 3 else None
                recomputing = tuple(stored.get("recomputing", ()))
                replicates = int(stored["replicates"])
                stops = {int(k): int(count) for k, count in stored.get("stops", {}).items()}
                return Manifest(version, replicates, layout, numbers, code, recomputing, stops)
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise DataError(
                f"{self.manifest} is damaged ({error}). Restore it, or use another folder."
            ) from None
        raise DataError(
            f"{self.path} has format {version}, and this version of causaljax reads formats up to "
            f"{FORMAT}. Upgrade causaljax."
        )

    def methods_of_format_1(self) -> list[str]:
        return self.read_manifest().layout.of_format_1 if self.manifest.is_file() else []

    def stored_manifest(self) -> Manifest | None:
        """Return None for a folder that a study may claim, and refuse one with foreign files."""
        if self.manifest.exists():
            return self.read_manifest()
        if taken := [name for name in (*_TABLES, "parts") if (self.path / name).exists()]:
            raise DataError(
                f"{self.path} has {listing(taken)} but no study.json. Use another folder."
            )
        return None

    def manifest_for(self, layout: Layout, code: StudyCode, retired: Collection[str]) -> Manifest:
        """Return the manifest under which the folder would hold a design, or refuse the design.

        The stored results of the `retired` methods then no longer count. A folder stays in its
        format until something is added to it or retired.
        """
        stored = self.read_manifest()
        if not retired and is_same(vars(layout), vars(stored.layout)):
            return stored if stored.code is None else stored._replace(code=code)
        numbers = extended(stored.layout, stored.numbers, layout, retired, self.different)
        recomputing = tuple(sorted({*stored.recomputing, *retired}))
        return Manifest(FORMAT, stored.replicates, layout, numbers, code, recomputing, stored.stops)

    def different(self, reason: str) -> DataError:
        return DataError(
            f"{self.path} holds a different design: {reason}. Nothing was changed. Use another "
            "folder, or repeat the stored design. Methods, sample sizes and settings may be added."
        )

    def write_manifest(self, manifest: Manifest) -> None:
        try:
            self._write_manifest(manifest)
        except OSError as error:
            raise DataError(
                f"Could not write to {self.path}: {error.strerror or error}. The folder is as it "
                "was. Free some space, and run the study again."
            ) from error

    def write_last_manifest(self, manifest: Manifest) -> None:
        with self._despite_errors():
            self._write_manifest(manifest)

    def _write_manifest(self, manifest: Manifest) -> None:
        if self.manifest.exists() and self.read_manifest() == manifest:
            return
        version, replicates, layout, numbers, code, recomputing, stops = manifest
        optional = ("intervals", "keep", "of_format_1", "note")
        design = {
            name: v for name, v in dataclasses.asdict(layout).items() if v or name not in optional
        }
        document = {"format": version, "replicates": replicates, "design": design}
        if version > 2:
            document["numbers"] = numbers._asdict()
        else:
            design.pop("of_format_1", None)
        if code is not None:
            document["code"] = code.to_json()
        if recomputing:
            document["recomputing"] = list(recomputing)
        if stops:
            document["stops"] = dict(stops)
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
                    elif part.cells:
                        parts[span._replace(cells=part.cells)] = part
        gaps = list(manifest.layout.gaps(list(parts), manifest.counts)) if damaged else []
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

    def write_tables(self, replicates: pd.DataFrame, summary: pd.DataFrame) -> None:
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
    """Return None for a damaged part. One of format 1 or 2 has the study's first cells.

    The cells of a method that has since been recomputed are left out.
    """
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
            cells = [int(cell) for cell in stored.get("cells", range(values["se"].shape[-1]))]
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
    if not (fits and cells and max(cells) <= max(numbers.cells)):
        return None
    current = [cell for cell in cells if cell in numbers.cells]
    if current != cells:
        kept = Part(tuple(cells), values).only(current).values
        values = {name: v for name, v in kept.items() if name in ALWAYS or not _is_blank(v)}
    return Part(tuple(map(numbers.cells.index, current)), values)


def _is_blank(values: np.ndarray) -> bool:
    return bool(np.all(values == "" if values.dtype.kind == "U" else np.isnan(values)))
