"""A feed's folder: how a download enters it, and how old downloads leave it."""

import io
import re
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from functools import partial, reduce
from pathlib import Path
from tempfile import TemporaryDirectory

from dcdispatch.bridge.feeds.columns import (
    Columns,
    are_equal,
    entries_reading,
    is_covered,
    overlaid,
    read_columns,
    steps_of,
)
from dcdispatch.bridge.feeds.errors import FeedError
from dcdispatch.bridge.feeds.inspection import check_fits, checked_columns
from dcdispatch.bridge.feeds.merging import as_csv
from dcdispatch.bridge.feeds.request import RequestTemplate
from dcdispatch.case.feed_keys import DOWNLOAD_PREFIX, DOWNLOAD_SUFFIXES
from dcdispatch.case.schema import CaseData
from dcdispatch.clock.timeline import DAY, SECOND, UTC_ZONE, instant_of, local
from dcdispatch.common.errors import InputError
from dcdispatch.results.transaction import replace_file

# The reader of profiles does not look into folders with such names.
WORK_FOLDER = ".feeds"
ORIGINALS_FOLDER = "_originals"
# Downloads are merged once this many files are older than `MERGE_AGE`.
MERGE_COUNT = 10
MERGE_AGE = 2 * DAY

_MERGED = "-merged.csv"
_OUR_ENDINGS = "|".join(map(re.escape, (*DOWNLOAD_SUFFIXES, _MERGED)))
_OUR_NAME = re.compile(rf"{DOWNLOAD_PREFIX}(\d{{8}}T\d{{6}}Z)(?:{_OUR_ENDINGS})")


class FeedFolder:
    """The folder that one or more feeds download into. Only files with our names are touched."""

    def __init__(self, case: CaseData, path: Path) -> None:
        self._case = case
        self.path = path
        # The columns of each of our files, with the modification time at which they were read.
        self._cache: dict[Path, tuple[int, Columns]] = {}

    def downloads(self) -> list[Path]:
        """Return the files that we wrote, oldest first."""
        files = self.path.glob(f"{DOWNLOAD_PREFIX}*")
        ours = [file for file in files if _OUR_NAME.fullmatch(file.name)]
        # Like the reader, we put a merged file after the download whose stamp it has.
        return sorted(ours, key=lambda file: file.stem)

    def add(self, content: bytes, suffix: str, request: RequestTemplate, now: int) -> Path | None:
        """Store the reply to a request and return its file, or None if it has nothing new."""
        downloads = self.downloads()
        # The name must be the latest, even if the clock has been set back.
        instant = max(now, _instant_of(downloads[-1]) + SECOND) if downloads else now
        file = self.path / f"{DOWNLOAD_PREFIX}{local(instant, UTC_ZONE):%Y%m%dT%H%M%SZ}{suffix}"
        entries = entries_reading(self._case, file)
        if not entries:
            raise FeedError(
                f"The reply is a {suffix} file, which no glob in `profiles` matches. "
                "Give the folder itself as the entry's `path`."
            )
        # A server may repeat a secret, which must reach neither the file nor a message about it.
        censored = request.censored(content, partial(self._has_lost_data, file, content))
        with self._staged(file.name, censored) as staged:
            columns = checked_columns(self._case, staged, entries)
            if self._has_already(columns, downloads):
                return None
            check_fits(self._case, staged, entries)
            staged.replace(file)
        return file

    def tidy(self, now: int) -> None:
        """Delete the downloads that newer ones cover, and merge the old ones that are left."""
        self._prune()
        self._merge_old(now)
        self._cache = {file: cached for file, cached in self._cache.items() if file.exists()}
        # A bridge that was killed may have left a download unfinished.
        for leftover in (self.path / WORK_FOLDER).glob("tmp*"):
            shutil.rmtree(leftover, ignore_errors=True)

    @contextmanager
    def _staged(self, name: str, content: bytes) -> Iterator[Path]:
        """Yield a file with this content that no reader sees, and that can be moved into place."""
        work_folder = self.path / WORK_FOLDER
        work_folder.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=work_folder, prefix="tmp") as folder:
            file = Path(folder, name)
            replace_file(file, content)
            yield file

    def _has_lost_data(self, file: Path, content: bytes, censored: bytes) -> bool:
        """Return whether censoring a reply that is meant for this file has changed its values."""
        columns = self._columns_if_written(file, content)
        return bool(columns) and not are_equal(columns, self._columns_if_written(file, censored))

    def _columns_if_written(self, file: Path, content: bytes) -> Columns:
        """Return the columns that the file would have with this content. A fault leaves none."""
        with self._staged(file.name, content) as staged, suppress(InputError):
            return read_columns(self._case, staged, entries_reading(self._case, file))
        return {}

    def _columns_of(self, file: Path) -> Columns:
        """Return the columns of one of our files, which are none if it cannot be read."""
        modified = file.stat().st_mtime_ns
        if file not in self._cache or self._cache[file][0] != modified:
            try:
                columns = read_columns(self._case, file, entries_reading(self._case, file))
            except InputError:
                columns = {}
            self._cache[file] = (modified, columns)
        return self._cache[file][1]

    def _has_already(self, columns: Columns, downloads: list[Path]) -> bool:
        """Return whether our files already give all these values.

        Values are compared and not bytes, since many replies hold the time at which they were made.
        """
        present: Columns = {}
        for file in reversed(downloads):
            older = self._columns_of(file)
            if steps_of(older) != steps_of(columns):
                return False  # Values with different steps are not compared.
            present = overlaid(older, present)
            if is_covered(columns, present):
                return are_equal(present, overlaid(present, columns))
        return False

    def _prune(self) -> None:
        """Delete each download in which every value has been replaced by a newer one."""
        newer: Columns = {}
        for file in reversed(self.downloads()):
            if file.name.endswith(_MERGED):
                break
            columns = self._columns_of(file)
            # A file in which we find nothing may be good for other keys than the present ones.
            if columns and is_covered(columns, newer):
                file.unlink()
            else:
                newer = overlaid(columns, newer)

    def _merge_old(self, now: int) -> None:
        """Merge old downloads into a file for each month, so that the folder reads quickly."""
        old = [file for file in self.downloads() if _instant_of(file) < now - MERGE_AGE]
        merged_so_far = [index for index, file in enumerate(old) if file.name.endswith(_MERGED)]
        candidates = old[max(merged_so_far, default=0) :]
        if len(candidates) < MERGE_COUNT:
            return
        groups: list[list[Path]] = []
        for file in candidates:
            if groups and self._belong_together(groups[-1][-1], file):
                groups[-1].append(file)
            else:
                groups.append([file])
        for group in groups:
            if len(group) > 1:
                self._merge(group)

    def _belong_together(self, earlier: Path, later: Path) -> bool:
        """Return whether two neighbouring files can be merged."""
        steps = steps_of(self._columns_of(earlier))
        has_same_step = len(steps) == 1 and steps == steps_of(self._columns_of(later))
        return has_same_step and _month_of(earlier) == _month_of(later)

    def _merge(self, files: list[Path]) -> None:
        """Put one file in the place of these, if it reads exactly as they do together."""
        columns = reduce(overlaid, map(self._columns_of, files))
        content = as_csv(self._case, columns)
        merged = self.path / f"{DOWNLOAD_PREFIX}{_stamp_of(files[0])}{_MERGED}"
        if not are_equal(self._columns_if_written(merged, content), columns):
            return
        originals = [file for file in files if file != merged]
        self._archive(originals)
        replace_file(merged, content)
        # The oldest goes first, so that those which a crash leaves still give the newest values.
        for file in originals:
            file.unlink()

    def _archive(self, files: list[Path]) -> None:
        """Add downloads to their month's zip file, as they may have columns that no entry reads."""
        path = self.path / ORIGINALS_FOLDER / f"{_month_of(files[0])}.zip"
        content = io.BytesIO(path.read_bytes() if path.exists() else b"")
        with zipfile.ZipFile(
            content, "a", zipfile.ZIP_DEFLATED, strict_timestamps=False
        ) as archive:
            for file in files:
                if file.name not in archive.namelist():
                    archive.write(file, file.name)
        replace_file(path, content.getvalue())


def _stamp_of(file: Path) -> str:
    """Return the time in the name of one of our files, as it is written there."""
    name = _OUR_NAME.fullmatch(file.name)
    assert name is not None
    return name[1]


def _instant_of(file: Path) -> int:
    """Return when one of our files was downloaded. For a merged file, that is its first part."""
    return instant_of(datetime.fromisoformat(_stamp_of(file)))


def _month_of(file: Path) -> str:
    """Return the month in which one of our files was downloaded, such as 2026-06."""
    return f"{local(_instant_of(file), UTC_ZONE):%Y-%m}"
