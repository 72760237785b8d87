from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from mne_fcncp.evaluation.across_sites import comparisons
from mne_fcncp.federation.effects.coordinator import EffectsCoordinator
from mne_fcncp.federation.effects.design import Sample
from mne_fcncp.federation.effects.messages import EFFECTS_MESSAGES
from mne_fcncp.federation.effects.site import EffectsSite, Scores
from mne_fcncp.federation.effects.spec import PlannedTest
from mne_fcncp.messaging.codec import decode, encode, pack, unpack

CONDITIONS = ["left", "right", "rest"]


@pytest.fixture
def people():
    """Three sites' subjects, with a score in each condition, which all columns move."""
    rng = np.random.default_rng(0)
    groups = {"bern": (6, 8), "lyon": (9, 4), "oslo": (4, 11)}
    frame = pd.DataFrame(
        [
            {"site": site, "group": group}
            for site, sizes in groups.items()
            for group in np.repeat(["control", "patient"], sizes)
        ]
    )
    n = len(frame)
    frame["age"], frame["mood"] = rng.uniform(20, 70, n).round(3), rng.normal(9, 3, n)
    frame["sex"], frame["arm"] = np.resize(["f", "m"], n), np.resize(list("abc"), n)
    gain = frame["site"].map({"bern": 1, "lyon": 3, "oslo": 0.5})
    base = (frame["group"] == "patient") + frame["age"] / 30 + rng.normal(size=n)
    for shift, condition in enumerate(CONDITIONS):
        frame[condition] = gain * (base + shift / 3 + rng.normal(size=n))
    return frame


def with_squares(name, values):
    return np.stack([values, values**2], axis=-1)


def through_bytes(message, kinds):
    return decode(encode(0, b"", message), kinds).message


def resumed(party, fresh):
    fresh.set_state(unpack(pack(party.get_state())))
    return fresh


@pytest.fixture
def study():
    """Run tests on a table of people, with every message passing through bytes.

    Component 0 has the table's scores, and component 1, which ``blind`` sites cannot
    see, their squares. With ``resume``, all parties are made anew at every step.
    """

    def run(
        people,
        *tests,
        min_cell=1,
        reserved=(),
        blind=(),
        resume=False,
        score=with_squares,
    ):
        tests = [PlannedTest(**test) for test in tests]
        n_components = score("", np.zeros((1, 3))).shape[-1]

        def make_site(name):
            own = people[people.site == name]
            values = own[CONDITIONS].to_numpy()
            text = {
                column: ["" if pd.isna(value) else str(value) for value in own[column]]
                for test in tests
                for column in test.columns
            }
            labels = [*map(str, own.index)]
            sample = Sample(labels, CONDITIONS, ~np.isnan(values), None, text, "plain")
            found = Scores(score(name, values), np.zeros(n_components, bool))
            if name in blind:
                found.values[..., 1] = np.nan
            policy = {"min_cell": min_cell, "summaries": name not in reserved}
            return EffectsSite(name, tests, sample, lambda *_: found, **policy)

        sites = {name: make_site(name) for name in people.site.unique()}
        leader, sent = EffectsCoordinator(tests, sites), {name: [] for name in sites}
        while not leader.finished:
            if not leader.requests():
                assert leader.checked
                leader.begin(n_components)
            for name, request in leader.requests().items():
                request = through_bytes(request, EFFECTS_MESSAGES.requests)
                reply = through_bytes(
                    sites[name].handle(request), EFFECTS_MESSAGES.replies
                )
                leader.check(name, reply)
                sent[name].append((request, reply))
            leader.advance({name: own[-1][1] for name, own in sent.items()})
            if resume:
                sites = {name: resumed(sites[name], make_site(name)) for name in sites}
                leader = resumed(leader, EffectsCoordinator(tests, sites))
        results = comparisons(leader)
        return SimpleNamespace(
            results=results, first=results[0], sites=sites, sent=sent
        )

    return run
