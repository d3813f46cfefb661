"""`--settings`: a TOML file of flags, which become the command's defaults.

A key is a flag without its dashes. Keys at the top serve every command that has the flag, and those
under a heading such as [forecast] serve that command alone.
"""

import difflib
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, cast

import typer

_PATHS = ("log", "out", "roster", "contacts", "lots", "model")
"""These are relative to the file, so that it works from any folder."""
_OWN_MEANING = {"backtest": ("budget", "rounds"), "evaluate": ("budget",)}
"""These commands look back, so the keys at the top that plan ahead are not for them."""
_NAME = "settings"

_Parameters = Mapping[str, Any]
"""Typer's own objects, by name. It makes no class for them public."""


def _apply(context: typer.Context, path: Path | None) -> Path | None:
    if path is None:
        return None
    assert context.parent and context.command.name
    command = context.command.name
    by_command = {
        name: parameters
        for name, each in cast(Any, context.parent.command).commands.items()
        if _NAME in (parameters := {parameter.name: parameter for parameter in each.params})
    }
    settings = _read(path)
    tables: dict[str, Any] = {
        name: settings.pop(name) for name in by_command if isinstance(settings.get(name), dict)
    }
    of_any = {name: x for parameters in by_command.values() for name, x in parameters.items()}
    for_all = _by_parameter(path, settings, of_any, "any command", list(by_command))
    for_each = {name: _by_parameter(path, x, by_command[name], name) for name, x in tables.items()}

    shared = {name: x for name, x in for_all.items() if name not in _OWN_MEANING.get(command, ())}
    own = by_command[command]
    context.default_map = {
        name: _as_on_command_line(path, own[name], value)
        for name, value in (shared | for_each.get(command, {})).items()
        if name in own
    }
    return path


Settings = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="A TOML file of flags, which the command line overrides.",
        callback=_apply,
        is_eager=True,
    ),
]


def _read(path: Path) -> dict[str, object]:
    data = path.read_bytes()
    encoding = "utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
    try:
        return tomllib.loads(data.decode(encoding))
    except UnicodeDecodeError:
        raise ValueError(f"{path} is not Unicode text; save it as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f'{path} is not TOML: {error}. Write lines such as action = "called" and budget = 40, '
            "and paths with / or in single quotes"
        ) from None


def _by_parameter(
    path: Path,
    settings: Mapping[str, object],
    parameters: _Parameters,
    whose: str,
    headings: list[str] | None = None,
) -> dict[str, object]:
    """A mistyped key must not pass for another command's."""
    checked: dict[str, object] = {}
    known = [name for name in parameters if name != _NAME]
    for key, value in settings.items():
        name = key.lstrip("-").replace("-", "_")
        if name not in known:
            near = difflib.get_close_matches(name, [*known, *(headings or ())], n=1)
            hint = f"; did you mean {near[0].replace('_', '-')!r}?" if near else ""
            raise ValueError(f"{path} has {key!r}, which is no flag of {whose}{hint}")
        if name in checked:
            raise ValueError(f"{path} has {key!r} twice")
        checked[name] = value
    return checked


def _as_on_command_line(path: Path, parameter: Any, value: object) -> object:  # noqa: ANN401
    """As text, so that it is checked as a flag is: 2.5 must not become a cooldown of 2."""
    key = parameter.name.replace("_", "-")
    if getattr(parameter, "is_flag", False):
        if not isinstance(value, bool):
            raise ValueError(f"{path}: {key} must be true or false, not {value!r}")
        return value
    texts = [_as_text(item) for item in (value if isinstance(value, list) else [value])]
    if parameter.name in _PATHS:
        texts = [str(path.parent / Path(text).expanduser()) for text in texts]
    if parameter.multiple:
        return texts
    if len(texts) != 1:
        raise ValueError(f"{path}: {key} takes one value here, not {value!r}")
    return texts[0]


def _as_text(value: object) -> str:
    """A table becomes a list such as "text=1,call=4"."""
    if isinstance(value, dict):
        return ",".join(f"{label}={number}" for label, number in value.items())
    return str(value).lower() if isinstance(value, bool) else str(value)
