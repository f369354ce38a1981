"""Faults in the entries of `feeds`. No message quotes a URL or a header's value."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import urlsplit

from dcdispatch.case.feed_keys import (
    DATE,
    DOWNLOAD_PREFIX,
    DOWNLOAD_SUFFIXES,
    PLACEHOLDER,
    VARIABLE,
    Feed,
)
from dcdispatch.case.origin import Finding, KeyPath
from dcdispatch.case.profile_keys import ProfileSource
from dcdispatch.case.schema import CaseData, origin_of
from dcdispatch.common.errors import quoted

_HEADER_NAME = re.compile(r"[A-Za-z0-9!#$%&'*+.^_`|~-]+")
_THE_PLACEHOLDERS = (
    "Use {today}, {tomorrow}, {yesterday}, a form such as {today+2}, {today:%Y%m%d} or "
    "{today:unix}, or {env:NAME}. In a URL, write a brace itself as %7B or %7D."
)


def check_feeds(case: CaseData) -> Iterator[Finding]:
    """Yield the faults in each entry of a case's `feeds`."""
    for index, feed in enumerate(case.feeds):
        path = ("feeds", index)
        yield from _check_placeholders((*path, "url"), feed.url, "its url")
        yield from _check_address((*path, "url"), feed.url)
        yield from _check_headers((*path, "headers"), feed)
        yield from _check_folder((*path, "into"), feed.into, case)
        if feed in case.feeds[:index]:
            yield path, "it repeats an earlier feed.", "Remove it."


def doubts_about_feeds(case: CaseData) -> Iterator[str]:
    """Yield a warning for each feed that seems to have a secret written into the case."""
    for index, feed in enumerate(case.feeds):
        if feed.written_secrets():
            yield origin_of(case).doubt(
                ("feeds", index),
                "it seems to spell out a key or a token. Put that in an environment variable, "
                "and write {env:NAME} in its place.",
            )


def reads_file(entry: ProfileSource, file: Path) -> bool:
    """Return whether an entry of `profiles` would read this file, which need not exist yet."""
    if entry.path is None:
        return False
    path = Path(os.path.realpath(entry.path))
    file = Path(os.path.realpath(file))
    # In a glob, `**` also stands for no folder at all.
    patterns = (str(path), str(path).replace(f"**{os.sep}", ""))
    for place in (file, *file.parents):
        if place == path or any(map(place.match, patterns)):
            return True
        if place.name.startswith((".", "_")):
            break  # The reader does not look into such a folder from above.
    return False


def _check_placeholders(path: KeyPath, text: str, subject: str) -> Iterator[Finding]:
    """Yield a fault for each placeholder that is unknown, and for a brace that has no partner."""
    for inside in PLACEHOLDER.findall(text):
        if DATE.fullmatch(inside) or VARIABLE.fullmatch(inside):
            continue
        if inside.startswith("env:"):  # The user may have put the secret itself here.
            fault = f"{subject} has an {{env:...}} that holds no variable's name."
            yield path, fault, "Name it with letters, digits and _, as in {env:PRICE_KEY}."
        else:
            placeholder = quoted("{" + inside + "}")
            yield path, f"{subject} has the unknown placeholder {placeholder}.", _THE_PLACEHOLDERS
    if re.search(r"[{}]", PLACEHOLDER.sub("", text)):
        yield path, f"{subject} has a brace without its partner.", _THE_PLACEHOLDERS


def _check_address(path: KeyPath, url: str) -> Iterator[Finding]:
    """Yield a fault if the URL is no web address, or has a user name or a password."""
    if not url.lower().startswith(("http://", "https://")):
        scheme = re.match(r"[A-Za-z]{1,10}(?=://)", url)
        fault = f"has the scheme {quoted(scheme[0])}" if scheme else "has no scheme"
        yield path, f"its url {fault}.", "Begin it with https:// or http://."
        return
    try:
        parts = urlsplit(PLACEHOLDER.sub("1", url))
        has_host = bool(parts.hostname) and " " not in parts.netloc and parts.port != 0
    except ValueError:
        has_host = False
    if re.match(r"[^/]*//[^/?]*@", url):
        remedy = (
            'Remove it, and give `headers: {Authorization: "Basic {env:LOGIN}"}`, '
            "where the variable LOGIN holds user:password in base64."
        )
        yield path, "its url has a user name or a password.", remedy
    elif not has_host:
        remedy = "Write it like https://example.org/prices or https://example.org:8443/prices."
        yield path, "its url has no valid host and port.", remedy


def _check_headers(path: KeyPath, feed: Feed) -> Iterator[Finding]:
    """Yield a fault for each header that HTTP cannot carry."""
    for name, value in feed.headers.items():
        if not _HEADER_NAME.fullmatch(name):
            remedy = "Write `Name: value`, with a space after the colon and none in the name."
            yield path, "one of its headers has no valid name.", remedy
            continue
        subject = f"its header {quoted(name)}"
        yield from _check_placeholders((*path, name), value, subject)
        if not (value.isascii() and value.isprintable()):
            fault = f"{subject} has a character that HTTP does not allow."
            yield (*path, name), fault, "Write it on one line, without accents."


def _check_folder(path: KeyPath, folder: Path, case: CaseData) -> Iterator[Finding]:
    """Yield a fault if downloads into this folder would not be read as a profile."""
    name = quoted(folder.name)
    if folder.suffix.lower() in DOWNLOAD_SUFFIXES:
        remedy = "Give a folder, here and in `profiles`. Each download gets a name of its own."
        yield path, f"its `into` names the file {name}.", remedy
        return
    downloads = [folder / f"{DOWNLOAD_PREFIX}1{suffix}" for suffix in DOWNLOAD_SUFFIXES]
    if not any(reads_file(entry, file) for entry in case.profiles for file in downloads):
        fault = f"no entry of `profiles` reads its folder {name}."
        remedy = "Add an entry with that folder as its `path`. Its keys check each download."
        yield path, fault, remedy
