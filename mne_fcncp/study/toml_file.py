"""TOML files as people save them, checked with errors that name the key."""

import difflib
import re
import tomllib
import unicodedata
from codecs import BOM_UTF8
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn, TypeVar, get_args

import tomlkit
from pydantic import BaseModel, ValidationError
from tomlkit.items import Array

from mne_fcncp.inputs.encodings import encoding_of
from mne_fcncp.messaging.codec import printable

Model = TypeVar("Model", bound=BaseModel)

MAX_BYTES = 2**20
_MOST_ERRORS = 8
# Far past these, the parser takes gigabytes, or fails without saying where.
_MOST_PARTS, _MOST_CHARACTERS, _MOST_LEVELS, _MOST_KEYS = 8, 100, 8, 10_000
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]|\\.?|"(?!""))*+"{0,5}'
    r"|'''(?:[^']|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]|\\[^\n])*+"?'
    r"|'[^'\n]*+'?"
    r"|#[^\n]*+",
    re.DOTALL,
)


def read_text(path: Path) -> str:
    """Return the file's text, the same whichever editor or system saved it."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"{path} is larger than 1 MiB. Check that it is a TOML file.")
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path}, line {line}: the text is not {encoding.upper()}. Save the file "
            "as UTF-8."
        ) from None
    if "\0" in text:
        raise ValueError(f"{path} is not UTF-8 text. Save the file as UTF-8.")
    text = re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
    return unicodedata.normalize("NFC", text)


def read_toml(path: Path, version: int) -> dict[str, Any]:
    """Return the content of a file whose format is at most ``version``."""
    return parse_toml(read_text(path), path, version)


def parse_toml(text: str, path: Path, version: int) -> dict[str, Any]:
    """Return the content of ``text``, which errors call ``path``."""
    _check_limits(text, path)
    try:
        content = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"{path} is not valid TOML: {error}.{_quote_line(text, str(error))}"
        ) from None
    found = content.get("version")
    if isinstance(found, int) and found > version:
        raise ValueError(
            f"{path} has version = {found}, and this mne-fcncp reads versions up to "
            f"{version}. Upgrade mne-fcncp."
        )
    return content


def validate(path: Path, model: type[Model], content: dict[str, Any]) -> Model:
    """Return ``content`` as a ``model``, or raise `ValueError` naming each bad key."""
    try:
        return model.model_validate(content)
    except ValidationError as invalid:
        errors: list[dict] = [
            dict(error) for error in invalid.errors(include_url=False)
        ]
    # A value that may take several forms fails once for each. What counts is the
    # complaint of the form that it has, at the deepest key.
    of_form: dict[str, list[str]] = {}
    of_value: dict[str, list[str]] = {}
    for error in errors[:100]:
        key, text = _explain(model, content, error)
        wrong_form = error["type"].endswith("_type") or error["type"] == "literal_error"
        (of_form if wrong_form else of_value).setdefault(key, []).append(text)
    problems = of_form | of_value
    lines = [
        f"{key}: " * bool(key) + "; or ".join(dict.fromkeys(texts))
        for key, texts in problems.items()
        if not any(other.startswith((f"{key}.", f"{key}[")) for other in problems)
    ]
    raise ValueError(f"{path}: " + ". ".join(lines[:_MOST_ERRORS]) + ".")


def set_key(text: str, key: str, value: Any) -> str:
    """Return valid ``text`` with ``value`` at a key such as ``network.port``.

    All else stays as it was written. So do the entries that a list keeps, with their
    comments; its new entries go last.
    """
    *tables, name = key.split(".")
    document = tomlkit.parse(text)
    table: Any = document
    for part in tables:
        table = table.setdefault(part, {})
    if isinstance(entries := table.get(name), Array):
        for entry in [entry for entry in entries if entry not in value]:
            entries.remove(entry)
        entries.extend([entry for entry in value if entry not in entries])
        # Beside a comment, tomlkit can misplace a comma or an entry. Such a list is
        # written anew, without its comments.
        if _read_list(entries.as_string()) != entries:
            table[name] = list(entries)
    else:
        table[name] = value
    return tomlkit.dumps(document)


def encode_like(text: str, earlier: bytes) -> bytes:
    """Return ``text`` with the encoding and the line ends of an earlier file."""
    encoding = "utf-8-sig" if earlier.startswith(BOM_UTF8) else encoding_of(earlier)
    is_windows = "\r\n" in earlier.decode(encoding, errors="replace")
    return text.replace("\n", "\r\n" if is_windows else "\n").encode(encoding)


def _read_list(text: str) -> list | None:
    try:
        return tomllib.loads(f"entries = {text}")["entries"]
    except tomllib.TOMLDecodeError:
        return None


def _check_limits(text: str, path: Path) -> None:
    # A letter stands for each string or comment, and the lines keep their numbers.
    bare = _STRING_OR_COMMENT.sub(lambda found: "\n" * found[0].count("\n") + "s", text)

    def refuse(position: int, fault: str) -> NoReturn:
        line = bare.count("\n", 0, position) + 1
        raise ValueError(
            f"{path}, line {line}: {fault}, which is the limit. Check that this is the "
            "file that you meant."
        )

    if found := re.search(rf"\.(?:[\w \t-]*+\.){{{_MOST_PARTS - 1}}}", bare):
        refuse(found.start(), f"a key has more than {_MOST_PARTS} dotted parts")
    if found := re.search(rf"(?<![\w-])[\w-]{{{_MOST_CHARACTERS + 1}}}", bare):
        what = "number" if found[0].lstrip("-")[:1].isdigit() else "key"
        refuse(found.start(), f"a {what} has more than {_MOST_CHARACTERS} characters")
    depth = n_keys = 0
    for found in re.finditer(r"[][{}=]", bare):
        depth += (found[0] in "[{") - (found[0] in "]}")
        n_keys += found[0] in "[{="
        if depth > _MOST_LEVELS:
            refuse(found.start(), f"brackets are nested more than {_MOST_LEVELS} deep")
        if n_keys > _MOST_KEYS:
            refuse(found.start(), f"there are more than {_MOST_KEYS:,} keys and lists")


def _quote_line(text: str, error: str) -> str:
    if not (found := re.search(r"at line (\d+)", error)):
        return " Check that every bracket and quote is closed."
    line = text.split("\n")[int(found[1]) - 1]
    hint = ""
    if re.search("[\u2018\u2019\u201c\u201d\u201e]", line):
        hint = " Use straight quotes."
    elif re.search("[\u00a0\u2000-\u200f\u202f\u3000\ufeff]", line):
        hint = " It has a special space or an invisible character: type it again."
    elif re.search(r"=\s*-?\d+,\d", line):
        hint = " Write decimals with a point, and lists in [brackets]."
    elif re.search(r"=\s*(True|False|TRUE|FALSE)\b", line):
        hint = " Write true and false in lower case."
    return f" The line is: {printable(line.strip(), 100)}{hint}"


def _explain(model: type[BaseModel], content: Any, error: dict) -> tuple[str, str]:
    """Return the key that ``error`` is about, and what is wrong with it."""
    location, kind = error["loc"], error["type"]
    key = ""
    for part in _keys(content, location, kind == "missing"):
        key += f"[{part}]" if isinstance(part, int) else f".{printable(part, 60)}"
    key = key.removeprefix(".")
    if kind == "missing":
        return key, "this key is missing. Add it"
    if kind == "extra_forbidden":
        known = _known_keys(model, location[:-1])
        if close := difflib.get_close_matches(location[-1].lower(), known, 1):
            return key, f"unknown key. Use {close[0]!r} if that was meant"
        return key, f"unknown key. The keys here are {', '.join(known)}"
    text = error["msg"].removeprefix("Value error, ").rstrip(".")
    if kind == "value_error":
        return key, text
    text = re.sub(r"valid dictionary( or instance of \w+)?", "table", text)
    text = re.sub(r"^\w+ should", "should", text).replace(" after validation", "")
    return key, f"{text} (got {printable(repr(error['input']), 60)})"


def _keys(content: Any, location: Sequence, missing: bool) -> Iterator[str | int]:
    """Yield the parts of ``location`` that are in the file, not pydantic's labels."""
    for index, part in enumerate(location, 1):
        if (isinstance(content, dict) and part in content) or (
            isinstance(content, list) and isinstance(part, int)
        ):
            content = content[part]
            yield part
        elif missing and index == len(location):
            yield part


def _known_keys(model: type[BaseModel], location: Sequence) -> list[str]:
    for part in location:
        if part in model.model_fields:
            model = next(_tables(model.model_fields[part].annotation), model)
    return list(model.model_fields)


def _tables(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for member in get_args(annotation):
        yield from _tables(member)
