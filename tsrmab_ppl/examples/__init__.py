"""Simulated logs to try the library on. They ship with it."""

from __future__ import annotations

from pathlib import Path

FILES = {
    "visits": "visits.csv",
    "calls": "calls.csv",
    "programme": "programme.csv",
    "roster": "roster.csv",
    "settings": "programme.toml",
}


def example(name: str) -> Path:
    """The path of a simulated file that ships with the library.

    Args:
        name: "visits", a log of which site was checked when, and what was found; "calls", a small
            weekly log of patients and calls; or "programme", a larger one, with its "roster" and
            the "settings" for the command.
    """
    if not isinstance(name, str) or name not in FILES:
        raise ValueError(f"name must be one of {', '.join(FILES)}, not {name!r}")
    return Path(__file__).with_name(FILES[name])
