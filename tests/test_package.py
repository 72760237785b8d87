import importlib
import inspect
import subprocess
import sys

import pytest
from numpydoc.docscrape import ClassDoc, FunctionDoc

PUBLIC = [
    "",
    ".artifacts",
    ".datasets",
    ".decoding",
    ".evaluation",
    ".fusion",
    ".study",
    ".study.flower",
    ".tensors",
]


@pytest.mark.slow
def test_import_loads_no_heavy_extras():
    code = (
        "import sys, mne_fcncp.fusion, mne_fcncp.viz; from mne_fcncp import *\n"
        "print([m for m in ('matplotlib.pyplot', 'torch', 'flwr') if m in sys.modules])"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
    )


def test_help_loads_no_scientific_package():
    code = "import sys, mne_fcncp.cli; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def public_callables(module):
    for name in module.__all__:
        member = getattr(module, name)
        if callable(member):
            yield name, member
        if inspect.isclass(member):
            for attribute, method in inspect.getmembers(member, inspect.isfunction):
                ours = method.__module__.startswith("mne_fcncp")
                if ours and not attribute.startswith("_"):
                    yield f"{name}.{attribute}", method


@pytest.mark.parametrize("package", PUBLIC)
def test_docstrings_match_signatures(package):
    mismatched = {}
    for name, member in public_callables(
        importlib.import_module(f"mne_fcncp{package}")
    ):
        assert inspect.getdoc(member), name
        doc = (ClassDoc if inspect.isclass(member) else FunctionDoc)(member)
        documented = [
            n.strip("* \\") for p in doc["Parameters"] for n in p.name.split(",")
        ]
        if inspect.isclass(member) and not documented and doc["Attributes"]:
            continue  # a result, which users do not construct
        actual = [p for p in inspect.signature(member).parameters if p != "self"]
        if documented != actual:
            mismatched[name] = documented, actual
    assert not mismatched
