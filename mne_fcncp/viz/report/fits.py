"""How each estimator was fitted, in the words of a methods section."""

from __future__ import annotations

from typing import Any, NamedTuple

from mne_fcncp.solvers.match_significance import SIGNIFICANCE
from mne_fcncp.viz.labels import (
    by_halves,
    count,
    listed,
    mode_name,
    shared_count,
)

_HALS = "hierarchical alternating least squares (Cichocki and Phan, 2009)"
_TRANSPORTS = {
    "in_process": "All sites' data were analysed together on one computer.",
    "rehearsal": "All sites' data were analysed on one computer, with a process per "
    "site and encrypted local connections.",
    "socket": "Each site analysed its own recordings, and exchanged messages with a "
    "coordinator over mutually authenticated TLS connections.",
    "flower": "Each site analysed its own recordings, and exchanged messages with a "
    "coordinator through the Flower framework.",
}
_HALVES = (
    "The rank was chosen by fitting ranks up to 16 to half of the data, and counting "
    "the distinct responses that the other half confirmed."
)


class Wording(NamedTuple):
    """A method's paragraphs on its fit, and its sentences on what was exchanged."""

    fit: list[list[str]]
    exchange: list[str]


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


def _transport(record: Any, sums: str) -> list[str]:
    sentences = [_TRANSPORTS[record.transport]] if record.transport else []
    if record.masked:
        sentences.append(
            f"In {sums}, pairwise masks (Bonawitz et al., 2017) hid each site's own "
            "term from the coordinator."
        )
    return sentences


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
