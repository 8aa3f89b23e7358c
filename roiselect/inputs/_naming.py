"""Subjects' names: made from their files, compared across tables, and listed in messages."""

import os
import re
from pathlib import Path
from typing import Any

_BIDS_SUBJECT = re.compile(r"(?<![A-Za-z0-9])sub-[A-Za-z0-9]+")


def name_subjects(paths: list[Any]) -> list[str]:
    """Name subjects by what tells their files apart, or else by their position from 0."""
    if all(paths):
        stems = [re.sub(r"\.\w+(\.gz|\.bz2)?$", "", os.path.abspath(path)) for path in paths]
        parts = [Path(stem).parts for stem in stems]
        for depth in range(1, max(map(len, parts), default=0)):
            names = ["/".join(path[-depth:]) for path in parts]
            if len(set(names)) == len(names):
                return names
    return [f"subject {i}" for i in range(len(paths))]


def bids_subject(name: Any) -> str | None:
    """Find the last ``sub-<label>`` in a name or path."""
    found = _BIDS_SUBJECT.findall(str(name))
    return found[-1] if found else None


def subject_key(name: Any) -> str:
    """Make 'sub-01', '01', 1 and 'sub-01_stat-effect' one subject."""
    return (bids_subject(name) or str(name)).removeprefix("sub-").lstrip("0") or "0"


def natural_order(name: str) -> list:
    """Give a sorting key that puts sub-2 before sub-10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]


def list_some(names: list[str], limit: int = 3) -> str:
    """Join the first few names, and count the rest."""
    rest = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + rest
