"""A methods paragraph, from the settings of a fitted model."""

from __future__ import annotations

from importlib.metadata import version
from typing import Any

import numpy as np

from mne_fcncp.solvers.match_significance import SIGNIFICANCE
from mne_fcncp.tensors.reference import AVERAGE, check_reference
from mne_fcncp.viz.labels import (
    count,
    extent,
    held_components,
    is_coupled,
    listed,
    mode_name,
    number,
    shared_count,
)


def methods_paragraph(model: Any) -> str:
    """Return, as plain text, how ``model`` was fitted."""
    sentences = [*_measure(model), *_decomposition(model)]
    if is_coupled(model):
        sentences += _coupling(model)
    sentences += [_stopping(model), *_stability(model)]
    sentences.append(
        f"The random seed was {model.seed_}. This text was written by mne-fcncp "
        f"{version('mne-fcncp')}, with MNE-Python {version('mne')}."
    )
    return " ".join(sentences)


def _measure(model: Any) -> list[str]:
    measure = model.measure_
    if measure is None:
        return []
    settings = measure.get_params()
    what = {
        "ITPC": "Inter-trial phase coherence (ITPC)",
        "Power": "Power, averaged over trials,",
        "TrialPower": "The power of each trial",
    }.get(type(measure).__name__, type(measure).__name__)
    if settings.get("debias"):
        what += ", debiased as pairwise phase consistency and clipped at zero,"
    axes = [
        extent(mode, np.atleast_1d(settings[name]))
        for mode, name in (("frequency", "freqs"), ("time", "times"))
        if settings.get(name) is not None
    ]
    sentences = [f"{what} was computed{' at ' * bool(axes)}{listed(axes)}."]
    if settings.get("n_cycles") is not None:
        cycles = np.ravel(settings["n_cycles"])
        span = " to ".join(dict.fromkeys(map(number, (cycles.min(), cycles.max()))))
        sentences.append(
            f"Any epochs were convolved with Morlet wavelets of {span} cycles."
        )
    if reference := check_reference(settings.get("reference")):
        target = listed(reference)
        if reference == (AVERAGE,):
            target = "each recording's good channels"
        mean = "the average of " * (len(reference) > 1 or reference == (AVERAGE,))
        sentences.append(f"The EEG was first re-referenced to {mean}{target}.")
    if settings.get("missing") == "mask":
        sentences.append("Bad channels and absent conditions were treated as missing.")
    return sentences


def _decomposition(model: Any) -> list[str]:
    sites = held_components(model)
    starts = "from one random start"
    if model.n_init > 1:
        starts = f"keeping the best of {model.n_init} random starts"
    solver = f"by hierarchical alternating least squares, {starts}"
    if is_coupled(model):
        ranks = {site.site: len(site) for site in sites} or {
            site: next(iter(profiles.values())).shape[1]
            for site, profiles in model.candidates_.items()
        }
        by_site = [f"{count(rank, 'component')} at {s}" for s, rank in ranks.items()]
        if len(ranks) > 1 and len(set(ranks.values())) == 1:
            by_site = [f"{count(max(ranks.values()), 'component')} at each site"]
        sentences = [
            "The sites' tensors were analysed by federated coupled non-negative CP "
            "decomposition (FCNCP; Cai et al.).",
            f"Each site first decomposed its own tensor {solver}, with "
            f"{listed(by_site)}.",
        ]
    else:
        modes = listed([mode_name(mode) for mode in sites[0].factors])
        sentences = [
            f"The tensor of {modes} was decomposed into "
            f"{count(len(sites[0]), 'non-negative CP component')} {solver}."
        ]
    asked = model.n_components
    if "pca" in (asked.values() if isinstance(asked, dict) else [asked]):
        sentences.append(
            "A rank that was not fixed beforehand was the number of principal "
            "components that explained 95% of the variance of the frequency unfolding."
        )
    if penalties := [
        f"{strength:g} on {mode_name(mode)}"
        for mode, strength in (model.sparsity or {}).items()
        if strength
    ]:
        sentences.append(
            f"L1 penalties, relative to the tensor's norm, were {listed(penalties)}."
        )
    if model.compression:
        sentences.append(
            "The first sweeps ran on an unconstrained CP approximation of rank "
            f"{model.compression}."
        )
    return sentences


def _coupling(model: Any) -> list[str]:
    modes = listed([mode_name(mode) for mode in model.n_shared_])
    shared = shared_count(model)
    matched = f"Components were matched across sites by their profiles in {modes}."
    if isinstance(model.n_shared, str):
        chosen = (
            "A component was taken as shared if its match beat that of circularly "
            f"shifted profiles (p < {SIGNIFICANCE:g}), and {shared} did."
        )
    else:
        chosen = f"The number of shared components was fixed beforehand at {shared}."
    if not any(model.n_shared_.values()):
        return [matched, chosen]
    if model.coupling == "exact":
        coupled = "All sites were then refitted with the same shared profiles."
    else:
        step = "" if model.alpha is None else f", alpha = {model.alpha:g}"
        coupled = (
            "All sites were then refitted with their shared profiles pulled towards a "
            f"global model (elastic coupling, rho = {model.rho:g}{step})."
        )
    return [matched, chosen, coupled]


def _stopping(model: Any) -> str:
    if is_coupled(model):
        steps, whose = count(model.n_rounds_, "round"), "every site's"
        errors = listed([f"{e:.3f} at {s}" for s, e in model.relative_error_.items()])
    else:
        steps, whose = count(model.n_iter_, "sweep"), "the"
        errors = f"{model.relative_error_:.3f}"
    ending = (
        "converged after {}, when" if model.converged_ else "stopped after {}, before"
    )
    return (
        f"The fit {ending.format(steps)} {whose} relative error changed by less than "
        f"{model.tol:g}; the final relative error was {errors}."
    )


def _stability(model: Any) -> list[str]:
    fits = []
    if model.n_init > 1:
        fits.append(f"the fits from {count(model.n_init - 1, 'other start')}")
    if model.n_resamples:
        fits.append(f"fits to {count(model.n_resamples, 'bootstrap sample')}")
    if not fits:
        return []
    return [f"A component's stability is its mean congruence with {listed(fits)}."]
