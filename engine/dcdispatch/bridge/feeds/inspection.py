"""Checks a download before it enters its folder."""

import io
import os
import re
import tempfile
import zipfile
from contextlib import suppress
from pathlib import Path

from dcdispatch.bridge.feeds import fetch
from dcdispatch.bridge.feeds.columns import Columns, read_columns, wanted_columns
from dcdispatch.bridge.feeds.errors import FeedError
from dcdispatch.case.schema import CaseData
from dcdispatch.common.errors import InputError, Problem, collecting, listing
from dcdispatch.profiles.entries import Entry
from dcdispatch.profiles.find import find_tables
from dcdispatch.profiles.resample.storage import ArrayStore
from dcdispatch.tabular.archives import ZIP_START, is_workbook

_CHECK_THE_URL = "Check `url` and its key. Open it with curl to see what the service sends."


def suffix_of(reply: fetch.Reply) -> str:
    """Return the suffix that suits a reply's content. Refuse what can be no profile's file."""
    content = reply.content
    if content.startswith(ZIP_START):
        _check_unpacked_size(content)
        return ".xlsx" if is_workbook(io.BytesIO(content), Path("reply")) else ".zip"
    if content.startswith(b"PAR1"):
        return ".parquet"
    # The ASCII characters show the format in any encoding.
    text = content.replace(b"\0", b"").decode("ascii", errors="ignore").lstrip()
    if not text:
        raise FeedError(f"The reply is empty. The data may not be published yet. {_CHECK_THE_URL}")
    if text.startswith("<?xml") and "<html" not in text[:1000].lower():
        raise FeedError("The reply is XML, which is not read. Ask the service for JSON or CSV.")
    if text.startswith("<"):
        raise FeedError(f"The reply is a web page or XML, and not a table. {_CHECK_THE_URL}")
    if re.match(r'\{|\[\s*[\[\]{"]', text):
        return ".json"
    # Unlike the other formats, a text table that is cut off within a number still reads well.
    if not reply.is_surely_whole and not text.endswith(("\n", "\r")):
        raise FeedError(
            "The reply ends within a line and states no length, so it may be cut off. "
            "If this goes on, ask the service for JSON."
        )
    return ".csv"


def _check_unpacked_size(content: bytes) -> None:
    """Refuse a zip file that unpacks to too much. No member is read beyond its stated size."""
    # The reader of profiles explains a damaged archive.
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > fetch.LARGEST_BYTES:
            raise fetch.too_large()


def checked_columns(case: CaseData, download: Path, entries: list[int]) -> Columns:
    """Return the columns of a download. Refuse one that cannot be read, or that has no values."""
    try:
        columns = read_columns(case, download, entries)
    except InputError as error:
        raise _refusal("The reply cannot be read as a profile", error.problems[0]) from None
    if not columns:
        headers = [header for entry in entries for _, header in wanted_columns(case, entry)]
        wanted = listing(dict.fromkeys(headers)) or "any profile that the case uses"
        raise FeedError(
            f"The reply has no values for {wanted}. The data may not be published yet, "
            f"or `columns` may be wrong. {_CHECK_THE_URL}"
        )
    return columns


def check_fits(case: CaseData, download: Path, entries: list[int]) -> None:
    """Refuse a download that would spoil its folder, as stamps off the other files' grid would.

    A fault that the folder has without the download is not the download's, and is left to `check`.
    """
    for entry in entries:
        path = case.profiles[entry].path
        assert path is not None
        files: list[Path] = []
        with suppress(InputError):  # The folder has no file yet.
            files = [file for table in find_tables(path) for file in table]
        problems = _problems_of(case, entry, [*files, download], download.parent)
        if problems and files and _problems_of(case, entry, files, download.parent):
            problems = _problems_of(case, entry, [download], download.parent)
        if problems:
            raise _refusal("The reply would spoil the folder's profile", problems[0])


def _problems_of(case: CaseData, entry: int, files: list[Path], scratch: Path) -> list[Problem]:
    """Return the problems that an entry would have if its folder held these files, oldest first."""
    problems: list[Problem] = []
    with tempfile.TemporaryDirectory(dir=scratch) as trial_folder:
        for number, file in enumerate(files):
            _link(file, Path(trial_folder, f"{number}-{file.name}"))
        profiles = list(case.profiles)
        profiles[entry] = profiles[entry].model_copy(update={"path": Path(trial_folder)})
        trial_case = case.model_copy(update={"profiles": tuple(profiles)})
        names = list(dict.fromkeys(name for name, _ in wanted_columns(case, entry)))
        reader = Entry(trial_case, entry, names, ArrayStore())
        with collecting(problems):
            reader.load(None, [], problems)
            for name in filter(reader.has, names):
                reader.profile(name)
    return problems


def _link(file: Path, link: Path) -> None:
    """Make the file appear under a second name, without copying it."""
    try:
        link.symlink_to(file.absolute())
    except OSError:  # Windows lets few users make symbolic links.
        os.link(file, link)


def _refusal(verdict: str, problem: Problem) -> FeedError:
    """Return the error for a problem that the reader of profiles has found with a download."""
    # The reader's remedy suits a file with data, and not a service's error message.
    return FeedError(
        f"{verdict}: {problem.fault} {_CHECK_THE_URL} If that is the right data: {problem.remedy}"
    )
