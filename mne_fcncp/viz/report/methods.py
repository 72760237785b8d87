"""The methods section of a paper, from the settings of a fitted model."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from typing import Any

import numpy as np

from mne_fcncp.tensors.reference import AVERAGE, check_reference
from mne_fcncp.tensors.site_checks import describe_delays
from mne_fcncp.viz.focus import named_regions
from mne_fcncp.viz.labels import (
    count,
    extent,
    in_text,
    listed,
    number,
    sample_text,
    was_run,
)
from mne_fcncp.viz.report.fits import Wording

_ERSP = "event-related spectral perturbation (ERSP; Makeig, 1993)"
_SCORES = {
    "region": "A subject's score in a region was the mean over its band and window, "
    "summed over its electrodes with their weights.",
    "map": "",
    "component": "Each subject's data in each condition were regressed on all "
    "components' profiles at once, which gave a score per component.",
}
_PACKAGES = {"mne": "MNE-Python", "numpy": "NumPy", "scipy": "SciPy"}


def methods_text(
    model: Any,
    record: Any,
    own: Wording,
    tests: Mapping[str, Any],
    averages: Any = None,
) -> str:
    """Return how ``model`` was fitted and tested, as plain text; a line a paragraph."""
    run = [*own.exchange, f"The random seed was {model.seed_}.", _software(record)]
    paragraphs = [
        _data(record) + _of_model(model),
        *_other_measures(model.measure_, tests, averages),
        _averages(averages),
        *own.fit,
        *_tests(tests),
        run,
    ]
    return "\n".join(" ".join(sentences) for sentences in paragraphs if sentences)


def _averages(averages: Any) -> list[str]:
    if averages is None:
        return []
    what = in_text(averages.measure) + " and event-related potential" * bool(
        averages.evoked
    )
    cells = "condition" + " and group" * bool(averages.cells["group"].any())
    sentences = [
        f"Grand averages are the means of the subjects' {what} in each {cells}, with "
        "equal weight for every subject; standard errors are over subjects."
    ]
    if averages.counts.nunique(axis="columns").max() > 1:
        sentences.append(
            "Each electrode was averaged over the subjects who had it, and none was "
            "interpolated."
        )
    return sentences


def _tests(tests: Mapping[str, Any]) -> Iterator[list[str]]:
    """Yield a paragraph for each kind of test, without what an earlier one says."""
    said: set[str] = set()
    for kind in _SCORES:
        sentences = _of_kind(kind, tests)
        yield [sentence for sentence in sentences if sentence not in said]
        said.update(sentences)


def _of_kind(kind: str, tests: Mapping[str, Any]) -> list[str]:
    """Describe each test of a kind, and then once what they all have in common."""
    tests = {n: t for n, t in tests.items() if t._of == kind and was_run(t.table)}
    if not tests:
        return []
    each = {
        name: re.split(r"(?<=\.) (?=[A-Z])", test.method)
        for name, test in tests.items()
    }
    common = [
        s
        for s in next(iter(each.values()))[1:]
        if all(s in own for own in each.values())
    ]
    described = [
        f'Test "{name}"{sample_text(tests[name].table)}: '
        + " ".join(s for s in own if s not in common)
        for name, own in each.items()
    ]
    regions = named_regions(tests)
    which = "The regions were" if len(regions) > 1 else "The region was"
    named = [f"{which} {listed(list(regions))}."] * bool(regions)
    return [*filter(None, [_SCORES[kind]]), *named, *described, *common]


def _data(record: Any) -> list[str]:
    if record is None:
        return []
    totals = {"subject": record.n_subjects, "trial": record.n_trials}
    known = [count(n, noun) for noun, n in totals.items() if n is not None]
    sites = count(len(record.sites), "site")
    origin = f"The data came from {sites}{f' ({listed(known)})' * bool(known)}."
    return [origin, *describe_delays(record.site_checks)]


def _software(record: Any) -> str:
    """Name the versions of the fit or, if it kept none, say whose these are."""
    versions = record and record.versions
    start = "The analysis used" if versions else "This text was written by"
    versions = versions or {name: version(name) for name in ("mne-fcncp", "mne")}
    names = [
        f"{_PACKAGES.get(name, name)} {number}"
        + " (Gramfort et al., 2013)" * (name == "mne")
        for name, number in versions.items()
    ]
    return f"{start} {listed(names)}."


def _of_model(model: Any) -> list[str]:
    settings = {} if model.measure_ is None else model.measure_.get_params()
    sentences = _measure(model.measure_)
    if "baseline" in settings:
        sentences.append(
            "The subjects' loadings could have either sign; the profiles could not."
        )
    delay = settings.get("delay")  # of several sites, the record tells
    if delay and isinstance(delay, int | float) and not hasattr(model, "record_"):
        sentences.append(f"A trigger delay of {1000 * delay:g} ms was corrected.")
    if settings.get("missing") == "mask":
        sentences.append("Bad channels and absent conditions were treated as missing.")
    return sentences


def _other_measures(
    fitted: Any, tests: Mapping[str, Any], averages: Any
) -> Iterator[list[str]]:
    """Yield a paragraph for each measure of the results that is not the ``fitted``."""
    results = {"the grand averages": averages} if averages else {}
    results |= {f'the test "{name}"': test for name, test in tests.items()}
    users: dict[tuple[str, ...], list[str]] = {}
    for name, result in results.items():
        if (own := _measure(result._measure)) and own != _measure(fitted):
            users.setdefault(tuple(own), []).append(name)
    for sentences, names in users.items():
        yield [f"Another measure was used for {listed(names)}.", *sentences]


def _measure(measure: Any) -> list[str]:
    if measure is None:
        return []
    settings = measure.get_params()
    what = {
        "ITPC": "Inter-trial phase coherence (ITPC)",
        "ERSP": "Power in dB",
        "Power": "Power, averaged over trials,",
        "TrialPower": "The power of each trial",
    }.get(type(measure).__name__, type(measure).__name__)
    if settings.get("debias"):
        what += (
            ", debiased as pairwise phase consistency (Vinck et al., 2010) and clipped "
            "at zero,"
        )
    axes = [
        extent(mode, np.atleast_1d(settings[name]))
        for mode, name in (("frequency", "freqs"), ("time", "times"))
        if settings.get(name) is not None
    ]
    sentences = [f"{what} was computed{' at ' * bool(axes)}{listed(axes)}."]
    if settings.get("n_cycles") is not None:
        cycles = np.ravel(settings["n_cycles"])
        span = " to ".join(dict.fromkeys(map(number, (cycles.min(), cycles.max()))))
        sentences.append(f"For epochs, Morlet wavelets of {span} cycles were used.")
    if "baseline" in settings:
        sentences.append(
            "Where single trials were given, the dB were taken before averaging."
        )
        sentences += _baseline(settings["baseline"])
    if reference := check_reference(settings.get("reference")):
        target = listed(reference)
        if reference == (AVERAGE,):
            target = "each recording's good channels"
        mean = "the average of " * (len(reference) > 1 or reference == (AVERAGE,))
        sentences.append(f"The EEG was first re-referenced to {mean}{target}.")
    return sentences


def _baseline(window: Any) -> list[str]:
    if window is None:
        return []
    start, stop = window
    if start is None or stop == 0:  # never resolved, as all subjects came corrected
        return [
            "Each average had its own baseline subtracted beforehand, as a log ratio, "
            f"which gave the {_ERSP}.",
        ]
    last = "the last time" if stop is None else f"{number(stop)} s"
    return [
        f"Each subject's mean over all conditions and the baseline, from "
        f"{number(start)} s to {last}, was subtracted, which gave the {_ERSP}.",
    ]
