"""A case as the text of a case file."""

import os
from pathlib import Path
from typing import Any

import yaml

from dcdispatch.case.schema import FORMAT_VERSION, CaseData


def write_yaml(case: CaseData, path: Path) -> None:
    path.absolute().parent.mkdir(parents=True, exist_ok=True)
    path.write_text(yaml_text(case, path), encoding="utf-8")


def yaml_text(case: CaseData, path: Path) -> str:
    """For a file at this path. Profiles that are held in DataFrames are written beside it."""
    folder = path.absolute().parent
    keys = {"version": FORMAT_VERSION, **case.model_dump(mode="json", exclude_defaults=True)}
    entries = keys.get("profiles", [])
    for number, (entry, written) in enumerate(zip(case.profiles, entries, strict=True), start=1):
        if entry.data is not None:
            written["path"] = str(folder / f"{path.stem}-profiles-{number}.parquet")
            _write_frame(entry.data, written["path"])
    sections: list[tuple[dict[str, Any], str]] = [(entry, "path") for entry in entries]
    for section, key in [*sections, (keys, "output"), (keys.get("schedule", {}), "state_file")]:
        if key in section:
            section[key] = Path(os.path.relpath(section[key], folder)).as_posix()
    return yaml.safe_dump(
        keys, sort_keys=False, default_flow_style=None, allow_unicode=True, width=1000
    )


def _write_frame(frame: Any, path: str) -> None:
    """As the profile reader sees it, so that the file means what the DataFrame did."""
    from dcdispatch.tabular.frames import write_parquet  # noqa: PLC0415 (Arrow is slow to import)

    write_parquet(frame, path)
