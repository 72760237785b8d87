"""From the state of a finished run to the attributes of a fitted estimator."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from mne.utils import logger

from mne_fcncp.decomposition.labelling import fitted_measure, label_components
from mne_fcncp.federation.fcncp.coordinator import Coordinator
from mne_fcncp.federation.fcncp.settings import Settings
from mne_fcncp.federation.fcncp.site import Site
from mne_fcncp.tensors.modes import axis_of, public_name


def fitted_attributes(
    measure: Any, coordinator: Coordinator | None, sites: Sequence[Site]
) -> dict[str, Any]:
    """Return what is known of a run, from its coordinator, its sites or both."""
    components, errors = {}, {}
    for site in sites:
        if site.result is None or site.outcome is None:
            raise RuntimeError(f"Site {site.name!r} has not finished its run.")
        outcome = site.outcome
        components[site.name] = label_components(
            site.result, site.tensor, measure, site.name, site.agreement
        )
        errors[site.name] = site.result.model.error
    if coordinator is None:
        fitted = _known_to_site(sites[0], errors)
    else:
        outcome = coordinator.coupling.finish(coordinator.n_rounds)
        fitted = _known_to_coordinator(coordinator)
    shared = {public_name(mode): rows.T.copy() for mode, rows in outcome.shared.items()}
    return fitted | {
        "shared_": shared,
        "n_shared_": {mode: profiles.shape[1] for mode, profiles in shared.items()},
        "components_": components,
        "n_rounds_": outcome.n_rounds,
        "converged_": outcome.converged,
        "measure_": fitted_measure(measure, components),
    }


def advise_if_nothing_shared(settings: Settings, n_shared: dict[Any, int]) -> None:
    """Log what to try if ``"auto"`` shared nothing: a result, and so not a warning."""
    if settings.n_shared == "auto" and not any(n_shared.values()):
        logger.warning(
            "No component is shared: n_shared='auto' shares only what every site has "
            "found alone, and no match across the sites beat chance. Try a lower rank "
            "(n_components), at which fewer components compete, or a fixed n_shared, "
            "which couples the best matches without a test. For weak responses or "
            "small sites, use JointNCP, which fits one model to all sites' subjects."
        )


def agreement_table(columns: dict[str, Any]) -> pd.DataFrame:
    """Return the sites' agreement with each shared component, as a table."""
    table = pd.DataFrame(columns, dtype=float)
    return table.rename_axis(index="component", columns="site")


def _known_to_site(site: Site, errors: dict[str, float]) -> dict[str, Any]:
    modes = site.settings.coupled_modes
    return {
        "coords_": {public_name(m): axis_of(site.tensor, m) for m in modes},
        "relative_error_": errors,
        "history_": {"objective": np.empty(0), "relative_error": {}},
        "agreement_": agreement_table({site.name: site.agreement}),
        "p_values_": np.full(len(site.agreement), np.nan),
        "candidates_": {},
        "seed_": site.settings.random_state,
    }


def _known_to_coordinator(coordinator: Coordinator) -> dict[str, Any]:
    record, selection = coordinator.result, coordinator.selection
    if record is None:
        raise RuntimeError("The coordinator has not finished its run.")

    def by_site(values: Any) -> dict[str, Any]:
        return dict(zip(coordinator.sites, values, strict=True))

    objective, *errors = record.history.T.copy()
    return {
        "coords_": {public_name(m): np.array(a) for m, a in selection.axes.items()},
        "relative_error_": by_site(record.relative_errors),
        "history_": {"objective": objective, "relative_error": by_site(errors)},
        "agreement_": agreement_table(by_site(selection.agreement.T)),
        "p_values_": selection.p_values,
        "candidates_": by_site(
            {public_name(mode): rows.T.copy() for mode, rows in profiles.items()}
            for profiles in selection.candidates
        ),
        "seed_": coordinator.settings.random_state,
    }
