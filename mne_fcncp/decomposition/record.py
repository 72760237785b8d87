"""What a model of several sites knows of its study, beyond the fit."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any

import mne
import pandas as pd

from mne_fcncp import __version__
from mne_fcncp.decomposition.averages import Averages
from mne_fcncp.decomposition.comparison import Comparison
from mne_fcncp.decomposition.components import Components
from mne_fcncp.inputs.roster import Roster
from mne_fcncp.inputs.sites import sample_mode
from mne_fcncp.packing import register
from mne_fcncp.tensors.loadings import carried
from mne_fcncp.tensors.site_checks import checks_table

SITE_COLUMNS = {
    "subjects": "Int64",
    "trials": "Int64",
    "conditions": "string",
    "channels": "Int64",
    "cap": "string",
}
COMPONENT_COLUMNS = {
    "peak_channel": "string",
    "restart_stability": "float64",
    "resample_stability": "float64",
    "one_subject": "boolean",
}
_SOFTWARE = ("mne", "numpy", "scipy")


@register
@dataclass(eq=False, kw_only=True)
class Record:
    """The sites, tests and circumstances of a fit: a model's ``record_``.

    Attributes
    ----------
    study : str | None
        The study's name, if it had a study file.
    sites : pandas.DataFrame
        By site: the numbers of ``subjects``, ``trials`` and ``channels``, and in words
        its ``conditions`` and ``cap``. What is unknown or was withheld is missing.
    n_subjects, n_trials : int | None
        The totals over all sites, where known.
    components : pandas.DataFrame
        By shared component and site: the ``peak_channel`` of the site's own map, its
        ``restart_stability`` and ``resample_stability``, and whether ``one_subject``
        has over half of the component's energy at the site.
    maps : dict of pandas.DataFrame, shape (n_channels, n_shared)
        By site, its own scalp maps of the shared components, of unit norm.
    infos : dict of mne.Info
        By site, the types and positions of the channels in ``maps``, where known.
    files : dict of dict
        By site and subject, the paths that were read and those that were passed over,
        as two lists. They never leave a site, so a coordinator's model has none.
    site_checks : pandas.DataFrame
        The model's ``site_checks_``. Empty for a model that did not keep them.
    averages : Averages | None
        The grand averages, if the study made them.
    tests : dict of Comparison
        The results of the study file's tests, by name.
    withheld : list of str
        A sentence for each thing that a site's policy kept back.
    transport : "in_process" | "rehearsal" | "socket" | "flower" | None
        How messages travelled: ``"rehearsal"`` is over sockets on one machine.
    masked : bool
        Whether there were sums over sites, and their terms were masked.
    versions : dict of str
        By package, its version at the fit. Empty for a model that did not keep them.

    See Also
    --------
    mne_fcncp.FCNCP, mne_fcncp.JointNCP : Have one as ``record_``.

    Examples
    --------
    >>> from mne_fcncp import FCNCP
    >>> from mne_fcncp.datasets import simulate_tensors
    >>> sites = simulate_tensors(n_private=0, n_subjects=4, random_state=0).sites
    >>> record = FCNCP(2, 2, random_state=0).fit(sites).record_
    >>> record.n_subjects, record.transport
    (8, 'in_process')
    """

    study: str | None = None
    sites: pd.DataFrame
    n_subjects: int | None = None
    n_trials: int | None = None
    components: pd.DataFrame
    maps: dict[str, pd.DataFrame]
    infos: dict[str, mne.Info]
    files: dict[str, Roster] = field(default_factory=dict)
    site_checks: pd.DataFrame = field(default_factory=checks_table)
    averages: Averages | None = None
    tests: dict[str, Comparison] = field(default_factory=dict)
    withheld: list[str] = field(default_factory=list)
    transport: str | None
    masked: bool = False
    versions: dict[str, str] = field(default_factory=dict)

    def _add_up(self) -> None:
        totals = self.sites[["subjects", "trials"]].sum(skipna=False)
        self.n_subjects, self.n_trials = (
            None if pd.isna(n) else int(n) for n in totals
        )


def software_versions() -> dict[str, str]:
    """Return the versions of the packages on which a result depends."""
    return {"mne-fcncp": __version__} | {name: version(name) for name in _SOFTWARE}


def record_of(
    components: Mapping[str, Components],
    sites: Sequence[str],
    n_shared: int,
    transport: str | None,
) -> Record:
    """Return what the ``components`` at hand tell of a fit at ``sites``."""
    rows = {site: _site_row(own) for site, own in components.items()}
    table = pd.DataFrame.from_dict(rows, "index").reindex(
        sites, columns=[*SITE_COLUMNS]
    )
    table = table.astype(SITE_COLUMNS).rename_axis("site")
    index = pd.MultiIndex.from_product(
        [range(n_shared), sites], names=["component", "site"]
    )
    scores = {
        (component, site): row
        for site, own in components.items()
        for component, row in _component_rows(own).items()
    }
    by_site = pd.DataFrame(
        [scores.get(key, {}) for key in index], index, [*COMPONENT_COLUMNS]
    )
    mapped = {s: own for s, own in components.items() if "channel" in own.factors}
    record = Record(
        sites=table,
        components=by_site.astype(COMPONENT_COLUMNS),
        maps={
            site: pd.DataFrame(
                own.factors["channel"][:, : own.n_shared], own.coords["channel"]
            ).rename_axis(index="channel", columns="component")
            for site, own in mapped.items()
        },
        infos={site: own.info for site, own in mapped.items() if own.info is not None},
        transport=transport,
    )
    record._add_up()
    return record


def describe_cap(types: Sequence[str]) -> str:
    """Return the numbers of channels by type, in words."""
    return ", ".join(f"{n} {kind.upper()}" for kind, n in Counter(types).items())


def _site_row(own: Components) -> dict[str, Any]:
    sizes = {mode: len(axis) for mode, axis in own.coords.items()}
    row: dict[str, Any] = {
        f"{m}s": sizes.get(m) for m in ("subject", "trial", "channel")
    }
    if own.n_trials is not None:
        row["trials"] = int(own.n_trials.sum())
    if "condition" in sizes:
        row["conditions"] = ", ".join(map(str, own.coords["condition"]))
    if own.info is not None:
        row["cap"] = describe_cap(own.info.get_channel_types())
    return row


def _component_rows(own: Components) -> dict[Any, dict[str, Any]]:
    table = own.summary().iloc[: own.n_shared]
    modes = list(own.factors)
    if (samples := modes[sample_mode(modes)]) != "trial":
        table = table.assign(one_subject=carried(own.factors[samples])[: own.n_shared])
    return table.to_dict("index")
