"""One home for what the docstrings of several estimators have in common.

A base class documents a parameter or a fitted attribute once. Its estimators list only
what is their own, or differs, and get the rest when they are defined.
"""

import inspect
import re

_ENTRY = re.compile(r"(?m)^(\w+).*\n(?: .+\n)*")


def inherit_entries(cls: type) -> None:
    """Complete the sections Parameters and Attributes from those of the bases."""
    ours = [c for c in cls.__mro__ if c.__module__.startswith(f"{__package__}.")]
    if cls not in ours or "__init__" not in vars(cls) or not cls.__doc__:
        return
    text, *inherited = (inspect.cleandoc(c.__doc__ or "") + "\n" for c in ours)
    for title in ("Parameters", "Attributes"):
        section = re.compile(rf"(?<=\n{title}\n{'-' * len(title)}\n)(.+\n)*")
        entries: dict[str, str] = {}
        for found in filter(None, map(section.search, [text, *inherited])):
            for entry in _ENTRY.finditer(found[0]):
                entries.setdefault(entry[1], entry[0])
        names = inspect.signature(cls).parameters if title == "Parameters" else entries
        if own := section.search(text):
            listed = dict.fromkeys([*names, *_ENTRY.findall(own[0])])
            whole = "".join(entries.get(name, "") for name in listed)
            text = text[: own.start()] + whole + text[own.end() :]
    cls.__doc__ = text
