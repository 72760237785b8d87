"""The methods section of a paper, from the settings of a fitted model."""

from __future__ import annotations

import re
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np

from mne_fcncp.solvers.match_significance import SIGNIFICANCE
from mne_fcncp.tensors.reference import AVERAGE, check_reference
from mne_fcncp.viz.labels import (
    by_halves,
    count,
    extent,
    listed,
    mode_name,
    number,
    sample_text,
    shared_count,
    was_run,
)

# By the words that cite it in the text, each source in full.
_REFERENCES = {
    "Bonawitz et al., 2017": "Bonawitz K, Ivanov V, Kreuter B, et al. (2017). "
    "Practical secure aggregation for privacy-preserving machine learning. ACM "
    "Conference on Computer and Communications Security, 1175-1191. "
    "doi:10.1145/3133956.3133982",
    "Cai et al., 2024": "Cai Y, Liu H, Wang X, Li H, Wang Z, Yang C, Cong F (2024). "
    "FCNCP: A coupled nonnegative CANDECOMP/PARAFAC decomposition based on federated "
    "learning. arXiv:2404.11890",
    "Cichocki and Phan, 2009": "Cichocki A, Phan A-H (2009). Fast local algorithms for "
    "large scale nonnegative matrix and tensor factorizations. IEICE Transactions on "
    "Fundamentals E92-A:708-721. doi:10.1587/transfun.E92.A.708",
    "Gramfort et al., 2013": "Gramfort A, Luessi M, Larson E, et al. (2013). MEG and "
    "EEG data analysis with MNE-Python. Frontiers in Neuroscience 7:267. "
    "doi:10.3389/fnins.2013.00267",
    "Higgins and Thompson, 2002": "Higgins JPT, Thompson SG (2002). Quantifying "
    "heterogeneity in a meta-analysis. Statistics in Medicine 21:1539-1558. "
    "doi:10.1002/sim.1186",
    "Holm, 1979": "Holm S (1979). A simple sequentially rejective multiple test "
    "procedure. Scandinavian Journal of Statistics 6:65-70.",
    "Knapp and Hartung, 2003": "Knapp G, Hartung J (2003). Improved tests for a random "
    "effects meta-regression with a single covariate. Statistics in Medicine "
    "22:2693-2710. doi:10.1002/sim.1482",
    "MacKinnon and White, 1985": "MacKinnon JG, White H (1985). Some "
    "heteroskedasticity-consistent covariance matrix estimators with improved finite "
    "sample properties. Journal of Econometrics 29:305-325. "
    "doi:10.1016/0304-4076(85)90158-7",
    "Makeig, 1993": "Makeig S (1993). Auditory event-related dynamics of the EEG "
    "spectrum and effects of exposure to tones. Electroencephalography and Clinical "
    "Neurophysiology 86:283-293.",
    "Paule and Mandel, 1982": "Paule RC, Mandel J (1982). Consensus values and "
    "weighting factors. Journal of Research of the National Bureau of Standards "
    "87:377-385. doi:10.6028/jres.087.022",
    "Vinck et al., 2010": "Vinck M, van Wingerden M, Womelsdorf T, Fries P, Pennartz "
    "CMA (2010). The pairwise phase consistency: a bias-free measure of rhythmic "
    "neuronal synchronization. NeuroImage 51:112-122. "
    "doi:10.1016/j.neuroimage.2010.01.073",
}
_HALS = "hierarchical alternating least squares (Cichocki and Phan, 2009)"
_ERSP = "event-related spectral perturbation (ERSP; Makeig, 1993)"
_TRANSPORTS = {
    "in_process": "All sites' data were analysed together on one computer.",
    "rehearsal": "All sites' data were analysed on one computer, with a process per "
    "site and encrypted local connections.",
    "socket": "Each site analysed its own recordings, and exchanged messages with a "
    "coordinator over mutually authenticated TLS connections.",
    "flower": "Each site analysed its own recordings, and exchanged messages with a "
    "coordinator through the Flower framework.",
}
_PACKAGES = {"mne": "MNE-Python", "numpy": "NumPy", "scipy": "SciPy"}

_HALVES = (
    "The rank was chosen by fitting ranks up to 16 to half of the data, and counting "
    "the distinct responses that the other half confirmed."
)


class Wording(NamedTuple):
    """A method's paragraphs on its fit, and its sentences on what was exchanged."""

    fit: list[list[str]]
    exchange: list[str]


def methods_text(
    model: Any, record: Any, own: Wording, tests: Mapping[str, Any]
) -> str:
    """Return how ``model`` was fitted and tested, as plain text; a line a paragraph."""
    run = [*own.exchange, f"The random seed was {model.seed_}.", _software(record)]
    paragraphs = [_data(record) + _measure(model), *own.fit, _tests(tests), run]
    return "\n".join(" ".join(sentences) for sentences in paragraphs if sentences)


def of_ncp(model: Any) -> Wording:
    """Describe the fit of an `NCP`."""
    modes = listed([mode_name(mode) for mode in model.components_.factors])
    found = count(model.n_components_, "non-negative CP component")
    fit = [f"The tensor of {modes} was decomposed into {found} {_solver(model)}."]
    return Wording([[*fit, *_options(model), _sweeps(model), *_stability(model)]], [])


def of_fcncp(model: Any) -> Wording:
    """Describe the fit of an `FCNCP`."""
    errors = listed([f"{e:.3f} at {s}" for s, e in model.relative_error_.items()])
    end = _stopping(model, count(model.n_rounds_, "round"), "every site's", errors)
    fit = [*_local_fits(model), *_options(model), *_coupling(model), end]
    exchange = _transport(model.record_, "the totals of counts and tests")
    if model.record_.transport in ("socket", "flower"):
        modes = listed([mode_name(mode) for mode in model.n_shared_])
        exchange.insert(1, f"The coordinator received each site's profiles in {modes}.")
    return Wording([fit + _stability(model)], exchange)


def of_joint(model: Any) -> Wording:
    """Describe the fit of a `JointNCP`, and its test of presence."""
    fit = [_joint(model) + _joint_rank(model), _presence(model)]
    return Wording(fit, _transport(model.record_, "every sum over sites"))


def _tests(tests: Mapping[str, Any]) -> list[str]:
    """Describe each test, and then once what they all have in common."""
    each = {
        name: re.split(r"(?<=\.) (?=[A-Z])", test.method)
        for name, test in tests.items()
        if was_run(test.table)
    }
    first = next(iter(each.values()), [])
    common = [s for s in first[1:] if all(s in own for own in each.values())]
    described = [
        f'Test "{name}"{sample_text(tests[name].table)}: '
        + " ".join(s for s in own if s not in common)
        for name, own in each.items()
    ]
    scores = (
        "Each subject's data in each condition were regressed on all components' "
        "profiles at once, which gave a score per component."
    )
    return [scores] * bool(each) + described + common


def references(text: str) -> list[str]:
    """Return the sources that a methods text cites."""
    return [source for cited, source in _REFERENCES.items() if cited in text]


def _data(record: Any) -> list[str]:
    if record is None:
        return []
    totals = {"subject": record.n_subjects, "trial": record.n_trials}
    known = [count(n, noun) for noun, n in totals.items() if n is not None]
    sites = count(len(record.sites), "site")
    return [f"The data came from {sites}{f' ({listed(known)})' * bool(known)}."]


def _transport(record: Any, sums: str) -> list[str]:
    sentences = [_TRANSPORTS[record.transport]] if record.transport else []
    if record.masked:
        sentences.append(
            f"In {sums}, pairwise masks (Bonawitz et al., 2017) hid each site's own "
            "term from the coordinator."
        )
    return sentences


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


def _joint(model: Any) -> list[str]:
    modes = listed([mode_name(mode) for mode in model.shared_])
    sentences = [
        "One non-negative CP (CANDECOMP/PARAFAC) model was fitted to all sites' data "
        "(JointNCP, the fully coupled case of FCNCP; Cai et al., 2024).",
        f"Each component's profiles over {modes} were common to the sites, and its "
        "loadings were free for every subject and condition.",
        f"The profiles were updated by {_HALS} from sums over sites.",
    ]
    rows = model._run_["arrangement"]["rows"].values()
    if "channel" in model.shared_ and len({frozenset(r[0]) for r in rows}) > 1:
        sentences.append(
            "The sites' channels differed. They were matched by name or position, and "
            f"the common maps cover the {len(model.coords_['channel'])} that two sites "
            "or more had. No data were interpolated; a penalty kept a map smooth at "
            "the channels that a site lacked, and was lifted for the last sweeps "
            "unless the component was faint at a site with such channels."
        )
    return sentences


def _joint_rank(model: Any) -> list[str]:
    found = count(model.n_components_, "component")
    if model.rank_evidence_ is None:
        starts = "one random start"
        if model.n_init > 1:
            starts = f"the best of {model.n_init} random starts"
        chosen = f"The rank was fixed beforehand at {found}, fitted from {starts}."
        swaps = (
            "To leave local minima, a component was swapped for a pattern in the "
            "residual if that lowered the error."
        )
        return [chosen, swaps, _sweeps(model)]
    if by_halves(model):
        return [f"{_HALVES} This gave {found}.", _sweeps(model)]
    if not model.n_components_:
        return [*_searches(model), "No response was confirmed."]
    apart = count(len(model.set_aside_), "further component")
    fitted = (
        "What most searches confirmed was fitted to all the data with a flat "
        "background, and components that split one response were merged. A response "
        "that strayed in these fits kept its earlier frequency and time profiles."
    )
    if _is_signed(model):
        fitted = (
            "What most searches confirmed was kept, with the mean of their profiles, "
            "and components that split one response were merged. Only the loadings "
            "were then fitted to all the data."
        )
    return [
        *_searches(model),
        f"{fitted} This gave {found}."
        + f" The model also held {apart}, carried by one subject or missed by most "
        "searches, and not analysed." * (len(model.set_aside_) > 0),
        _sweeps(model),
    ]


def _searches(model: Any) -> list[str]:
    levels = model._run_["levels"]
    part = "three quarters of the trials" if _has_trials(model) else "half the subjects"
    sought = count(model._run_["conclusion"]["held_out"][0].shape[1], "component")
    sought += ", half of them increases and half decreases," * _is_signed(model)
    return [
        f"Each of {levels['n_searches']} searches, from its own random start, fitted "
        f"{sought} to {part}, averaged over up to {levels['panel']} subjects of a "
        "site. Its components were tested on the rest, with Bonferroni correction."
    ]


def _presence(model: Any) -> list[str]:
    if not model.n_components_:
        return []
    if not _has_trials(model):
        return ["Presence at single sites was not tested."]
    tested = (
        "The score was compared with its distribution under random sign flips of "
        "groups of trials, with Bonferroni correction over sites and components "
        f"(p < {model._run_['levels']['presence']:g})."
    )
    start = "To test whether a component was present at a site,"
    if by_halves(model):
        return [
            f"{start} its like in half of the trials was scored on the rest.",
            tested,
        ]
    return [
        *_searches(model) * (model.rank_evidence_ is None),
        f"{start} each search's version of it was scored on the site's trials that the "
        "search had left out.",
        tested,
        "The searches' statistics were added up, with a variance that allows for the "
        "trials that they share.",
    ]


def _is_signed(model: Any) -> bool:
    return model._run_["arrangement"]["layout"].get("signed", False)


def _has_trials(model: Any) -> bool:
    return model._run_["arrangement"]["layout"]["has_trials"]


def _measure(model: Any) -> list[str]:
    measure = model.measure_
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
    if settings.get("missing") == "mask":
        sentences.append("Bad channels and absent conditions were treated as missing.")
    return sentences


def _baseline(window: Any) -> list[str]:
    signs = "The subjects' loadings could have either sign; the profiles could not."
    if window is None:
        return [signs]
    start, stop = window
    if start is None or stop == 0:  # never resolved, as all subjects came corrected
        return [
            "Each average had its own baseline subtracted beforehand, as a log ratio, "
            f"which gave the {_ERSP}.",
            signs,
        ]
    last = "the last time" if stop is None else f"{number(stop)} s"
    return [
        f"Each subject's mean over all conditions and the baseline, from "
        f"{number(start)} s to {last}, was subtracted, which gave the {_ERSP}.",
        signs,
    ]


def _solver(model: Any) -> str:
    if model.n_init > 1:
        return f"by {_HALS}, keeping the best of {model.n_init} random starts"
    return f"by {_HALS}, from one random start"


def _local_fits(model: Any) -> list[str]:
    ranks = {site: len(own) for site, own in model.components_.items()} or {
        site: next(iter(profiles.values())).shape[1]
        for site, profiles in model.candidates_.items()
    }
    by_site = [f"{count(rank, 'component')} at {s}" for s, rank in ranks.items()]
    if len(ranks) > 1 and len(set(ranks.values())) == 1:
        by_site = [f"{count(max(ranks.values()), 'component')} at each site"]
    return [
        "The sites' tensors were analysed by federated coupled non-negative CP "
        "decomposition (FCNCP; Cai et al., 2024).",
        f"Each site first decomposed its own tensor {_solver(model)}, with "
        f"{listed(by_site)}.",
    ]


def _options(model: Any) -> list[str]:
    sentences = []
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
            f"shifted profiles (p < {SIGNIFICANCE:g}). This gave {shared} shared."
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


def _sweeps(model: Any) -> str:
    steps = count(model.n_iter_, "sweep")
    return _stopping(model, steps, "the", f"{model.relative_error_:.3f}")


def _stopping(model: Any, steps: str, whose: str, errors: str) -> str:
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
