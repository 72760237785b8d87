"""Programs and scripts that were written against a release keep working.

Never edit ``interface-*.json``. At a release, run this file with Python and the
release's name, which writes one more.
"""

import importlib
import inspect
import json
import pkgutil
import re
import sys
from pathlib import Path

import pytest
import typer.main

from mne_fcncp.cli import app

HERE = Path(__file__).parent
RELEASES = {
    path.stem: json.loads(path.read_text()) for path in HERE.glob("interface-*.json")
}
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
OPTIONAL = ("VAR_POSITIONAL", "VAR_KEYWORD")


def parameters(function):
    """List each parameter's name, kind and default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def commands(command=None, words=()):
    """Describe each command's arguments, in order, and its options, by flag."""
    command = command or typer.main.get_command(app)
    described = {"arguments": [], "options": {}}
    for p in command.params:
        facts = {
            "required": p.required,
            "many": p.multiple or p.nargs == -1,
            "default": str(getattr(p.default, "value", p.default)),
            "choices": [str(choice) for choice in getattr(p.type, "choices", [])],
        }
        if p.param_type_name == "argument":
            described["arguments"].append(facts)
        else:
            described["options"] |= dict.fromkeys(p.opts, facts | {"flag": p.is_flag})
    found = {" ".join(words): described}
    for name, below in getattr(command, "commands", {}).items():
        found |= commands(below, (*words, name))
    return found


@pytest.mark.parametrize("release", RELEASES)
def test_released_calls_still_bind(release):
    for name, before in RELEASES[release]["python"].items():
        member = pkgutil.resolve_name(name)
        if before is None:  # a result, which users do not construct
            continue
        now = parameters(member)
        ordered = [p[0] for p in before if p[1] in BY_POSITION]
        assert [p[0] for p in now if p[1] in BY_POSITION][: len(ordered)] == ordered
        defaults = {p[0]: p[2] for p in now}
        for parameter, _, default in before:
            assert parameter in defaults, f"{name} has lost {parameter}"
            assert default in (None, defaults[parameter]), (name, parameter)
        known = {p[0] for p in before}
        for parameter, kind, default in now:
            assert parameter in known or default or kind in OPTIONAL, (name, parameter)


@pytest.mark.parametrize("release", RELEASES)
def test_released_command_lines_still_parse(release):
    now = commands()
    for words, before in RELEASES[release]["commands"].items():
        options, arguments = now[words]["options"], now[words]["arguments"]
        assert len(arguments) == len(before["arguments"]), words
        pairs = [(old, options[flag]) for flag, old in before["options"].items()]
        for old, new in [*pairs, *zip(before["arguments"], arguments, strict=True)]:
            assert new["required"] <= old["required"], (words, old)
            assert new["many"] >= old["many"], (words, old)
            assert new.get("flag") == old.get("flag"), (words, old)
            assert set(new["choices"]) >= set(old["choices"]), (words, old)
            assert old["required"] or new["default"] == old["default"], (words, old)
        for flag in options.keys() - before["options"].keys():
            assert not options[flag]["required"], (words, flag)


def test_the_names_in_users_flower_apps_resolve():
    from flwr.clientapp import ClientApp
    from flwr.serverapp import ServerApp

    module = "mne_fcncp.study.flower_apps"
    assert isinstance(pkgutil.resolve_name(f"{module}:server"), ServerApp)
    assert isinstance(pkgutil.resolve_name(f"{module}:client"), ClientApp)


def documented():
    """Describe what the API reference lists, with each class's own methods."""
    text = (HERE.parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    found = {}
    for module, block in re.findall(r"currentmodule:: (\S+)(.*?)```", text, re.DOTALL):
        for name in re.findall(r"^   (\w+)$", block, re.MULTILINE):
            member = getattr(importlib.import_module(module), name)
            is_class = inspect.isclass(member)
            result = is_class and "Parameters\n---" not in inspect.getdoc(member)
            found[f"{module}:{name}"] = None if result else parameters(member)
            for key, method in inspect.getmembers(member, inspect.isfunction):
                ours = method.__module__.startswith("mne_fcncp")
                if is_class and ours and not key.startswith("_"):
                    found[f"{module}:{name}.{key}"] = parameters(method)
    return found


if __name__ == "__main__":
    content = {"python": documented(), "commands": commands()}
    with (HERE / f"interface-{sys.argv[1]}.json").open("x") as file:
        file.write(json.dumps(content).replace(']], "', ']],\n"') + "\n")
