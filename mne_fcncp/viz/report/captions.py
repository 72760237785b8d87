"""A caption for each figure, which describes only what that figure shows."""

from __future__ import annotations

from typing import Any

import mne

from mne_fcncp.inputs.channels import channel_groups
from mne_fcncp.tensors.labelled import is_change
from mne_fcncp.viz.labels import in_text, listed, measure_name, mode_name, site_title
from mne_fcncp.viz.topography import why_no_map

CORRELATIONS = (
    "Correlations between the profiles that the sites found alone. Each row and column "
    "is one site's candidate, in the order before coupling and not that of the final "
    "components. A shared component matches in every coupled mode."
)
RANK = (
    "How the number of components came about. Too high a rank splits a response, so a "
    "search confirms more components than there are responses. Those that most "
    "searches found were fitted to all the data, and merged until none was split. "
    "What one subject carries, or most searches missed, was then set aside."
)
RANK_BY_HALVES = (
    "At each rank, the components of half of the data that the other half confirmed, "
    "and the distinct responses among them."
)
_ERROR = "The relative error is the norm of the residual over that of"
CONVERGENCE = f"{_ERROR} the tensor. The fit stops once it changes by less than tol."
COUPLED_CONVERGENCE = (
    f"{CONVERGENCE} The objective sums the sites' misfit and any penalties."
)
JOINT_CONVERGENCE = (
    f"{_ERROR} all sites' data. The final fit runs until it changes by less than tol, "
    "first on a compressed copy and then on the data."
)
STRAYING = (
    " The error may rise, when a response that has strayed from what was confirmed "
    "is brought back."
)
TEST_MAPS = (
    "Left: t at the electrode where it is strongest, and its scalp map, averaged over "
    "the box. Right: the estimate in the same place. No point of these maps is tested, "
    "and an estimate that is picked at its peak overstates the effect."
)
_PEAK = "Colours are relative to each map's own peak."
_SIGNS = " Blue is a decrease from baseline, red an increase, and grey may be either."


def joint(model: Any) -> str:
    """Describe the figure of a `JointNCP`."""
    shown = _panels(model.shared_, model.info_)
    strengths = model.by_site_["strength"].notna()
    if not strengths.any():
        text = f"Each component's {listed(shown)}. No site's strength is known here."
        return text + _colours(shown, measure_name(model))
    text = (
        f"Each component's {listed([*shown, 'strength by site'])}. Strength is what "
        "the component adds to the measure at its peak: the mean over a site's "
        "subjects, with its standard error (SE)."
    )
    if model.loadings_:
        text += " Grey dots are single subjects, averaged over any conditions."
    return text + _colours(shown, measure_name(model))


def shared(model: Any) -> str:
    """Describe the figure of an `FCNCP`'s shared components."""
    record = model.record_
    info = next(iter(record.infos.values()), None)
    common = _panels(model.shared_, info)
    text = f"Each shared component's {listed(common)}, for all sites"
    own = _panels({"channel": None}, info) if record.maps else []
    if own:
        lacking = [site_title(s) for s in record.sites.index if s not in record.maps]
        whose = "each site" if not lacking else "the sites whose maps are at hand"
        text += f", and its {own[0]} at {whose}"
        if own == ["scalp map"] and set(record.maps) & set(model.agreement_):
            modes = listed([mode_name(mode) for mode in model.shared_])
            text += (
                f". Agreement is how well the site's own profiles in {modes} matched "
                "the other sites' before coupling"
            )
            text += "; it does not compare the maps" * ("channel" not in model.shared_)
    elif not model.components_ and "channel" not in model.shared_:
        text += ". No site's own pattern over channels is known here"
    return f"{text}.{_colours(common + own, measure_name(model))}"


def components(own: Any) -> str:
    """Describe the figure of one site's components."""
    shown = _panels(own.factors, own.info)
    whose = "" if own.site is None else f" at {site_title(own.site)}"
    text = f"Each component's {listed(shown)}{whose}. Loadings have unit norm."
    return text + _colours(shown, own.measure)


def averages(found: Any) -> str:
    """Describe the figure of the grand averages."""
    where = "is strongest"
    if is_change(found.measure):
        where = "falls most and where it rises most"
    text = f"{in_text(found.measure)} where it {where}, with the scalp map of the box."
    if found.evoked:
        text = (
            "The event-related potential (ERP) at its largest wave, with its standard "
            "error and, in grey, the other averages; beside it, the scalp map of the "
            f"shaded window. Then {text}"
        )
    return (
        f"{text[0].upper()}{text[1:]} Electrodes and windows were chosen on all rows "
        "together, and the rows share their scales. n counts subjects."
    )


def region(text: str) -> str:
    """Describe the figure of the grand averages in a region."""
    return (
        f"The region {text}, marked by the box and the white dots. Electrodes that are "
        "subtracted have a panel of their own. The rows share their scales."
    )


def forest(test: Any) -> str:
    """Describe a test's forest plot."""
    text = f"The effect in each {test._of}, with its 95% confidence interval."
    if test.by_site is not None and test.by_site["estimate"].notna().any():
        text += " A square is one site's own effect; the larger, the more precise."
    text += " The filled diamond is the effect over all subjects in the test."
    if "random_estimate" in test.table and test.table["random_estimate"].notna().any():
        text += " The open one allows the true effect to differ between sites."
    return text


def stability(model: Any) -> str:
    """Describe the figure of congruences with other fits."""
    fits = ["fits from other random starts"] * (model.n_init > 1)
    fits += ["fits to resampled subjects"] * bool(model.n_resamples)
    return (
        f"Each component's mean congruence with its partner in {listed(fits)}. At 1 a "
        "component always comes back; one far below should not be interpreted."
    )


def _panels(modes: Any, info: mne.Info | None) -> list[str]:
    """Name what `mne_fcncp.viz.panels.mode_panels` draws for these modes."""
    rest, names = list(modes), []
    if "channel" in rest:
        rest.remove("channel")
        groups = channel_groups(info).values() if info is not None else ()
        sensors = [mne.pick_info(info, group, verbose=False) for group in groups]
        mapped = any(why_no_map(own) is None for own in sensors)
        names.append("scalp map" if mapped else "loadings by channel")
    if "frequency" in rest and "time" in rest:
        rest = [mode for mode in rest if mode not in ("frequency", "time")]
        names.append("time-frequency map")
    if rest:
        names.append(f"loadings by {listed([mode_name(mode) for mode in rest])}")
    return names


def _colours(shown: list[str], measure: str | None) -> str:
    text = f" {_PEAK}" + _SIGNS * (measure == "ERSP")
    return text * any(name.endswith("map") for name in shown)
