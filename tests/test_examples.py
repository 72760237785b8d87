"""The examples that users copy: those of the docstrings, and the README's."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest
from numpydoc.docscrape import ClassDoc

ROOT = Path(__file__).parents[1]


def public_classes():
    """Yield the classes that the API reference lists."""
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for block in reference.split(".. currentmodule:: ")[1:]:
        for name in re.findall(r"^   ((?:\w+\.)?[A-Z]\w+)$", block, re.MULTILINE):
            yield f"{block.split()[0]}.{name}"


@pytest.mark.slow
@pytest.mark.parametrize("path", list(public_classes()))
def test_a_public_class_points_to_others_and_has_an_example_that_runs(path):
    module, name = path.rsplit(".", 1)
    public = getattr(importlib.import_module(module), name)
    assert ClassDoc(public)["See Also"]
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(public), {}, name, None, None
    )
    assert any(step.want for step in example.examples)
    failures = []
    result = doctest.DocTestRunner(verbose=False).run(example, out=failures.append)
    assert not result.failed, "".join(failures)


@pytest.mark.slow
def test_the_readmes_example_runs_also_over_its_earlier_output(tmp_path, monkeypatch):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    (example,) = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)
    monkeypatch.chdir(tmp_path)
    (report := tmp_path / "report.html").touch()
    exec(example, names := {})
    assert names["model"].n_shared_ == {"frequency": 2, "time": 2}
    assert names["joint"].presence_.all(axis="columns").sum() == 2
    assert "JointNCP" in report.read_text(encoding="utf-8")
    assert list(tmp_path.iterdir()) == [report]
