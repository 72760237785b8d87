"""What release 0.1 stored of a finished fit, in the present form."""

import numpy as np

from mne_fcncp.federation.joint.messages import Conclusion, Finish
from mne_fcncp.messaging.protocol import State


def upgraded_conclusion(old: State) -> Conclusion:
    """Return a conclusion that had, for each component, one partner in ``held_out``."""
    n_models = len(old["held_out"][0]) if old["held_out"] else 0
    stand_ins = np.full((len(old["partners"]), n_models), -1)
    for own, (model, row) in zip(stand_ins, old["partners"], strict=True):
        own[model : model + 1] = row
    kept = {name: value for name, value in old.items() if name != "partners"}
    return Conclusion(**kept, stand_ins=stand_ins.tolist(), halves=True)


def upgraded_outcome(conclusion: State, outcome: State) -> Finish:
    """Return the one request that now says what these two said."""
    kept = {name: value for name, value in outcome.items() if name != "n_exchanges"}
    return Finish(conclusion=upgraded_conclusion(conclusion), apart={}, **kept)


def upgraded_coordinator(state: State) -> State | None:
    """Return the result of a coordinator that had finished, or else None."""
    if (record := state["record"])["stage"] != "done":
        return None
    names = "scores", "ranks", "history", "relative_error", "converged"
    outcome = upgraded_outcome(state["conclusion"], {n: record[n] for n in names})
    return {
        "arrangement": state["arrangement"],
        "outcome": outcome,
        "step": record["step"],
    }


def upgraded_site(state: State) -> State | None:
    """Return the state of a site that had finished, or else None."""
    if not state["outcome"]:
        return None
    findings = dict(state["findings"])
    return state | {
        "step": state["outcome"]["n_exchanges"],
        "outcome": upgraded_outcome(state["conclusion"], state["outcome"]),
        "energies": findings.pop("energies"),
        "findings": findings,
    }
