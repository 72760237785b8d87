"""JointNCP behind the sites' guards, where its terms are masked."""

from copy import deepcopy
from functools import partial

import numpy as np
import pytest

from mne_fcncp import ITPC, Power
from mne_fcncp.datasets import simulate_epochs
from mne_fcncp.federation.joint import messages as m
from mne_fcncp.federation.joint.coordinator import JointCoordinator
from mne_fcncp.federation.joint.layout import agree
from mne_fcncp.federation.joint.local_run import make_sites
from mne_fcncp.federation.joint.settings import JointSettings
from mne_fcncp.messaging.certificates import Authority, new_key
from mne_fcncp.messaging.codec import decode, digest, encode
from mne_fcncp.messaging.dispatcher import Dispatcher
from mne_fcncp.messaging.guard import Guard, Refused
from mne_fcncp.messaging.key_agreement import KeyOffer, Masker, Roster
from mne_fcncp.messaging.masking import MaskedTerms
from mne_fcncp.messaging.policy import Policy
from mne_fcncp.messaging.sums import Terms
from mne_fcncp.messaging.transports.in_process import run

STUDY = digest(b"study")
AXES = {"freqs": np.arange(4.0, 17, 2), "times": np.arange(0, 0.6, 0.06)}
PLAIN = partial(ITPC, debias=False)
SETTINGS = JointSettings(max_iter=6)


def sites_of(measure=PLAIN, unit=1.0):
    caps = ["biosemi32", "biosemi32", "biosemi16"]
    sites = simulate_epochs(
        3, 1, 0, 3, n_trials=12, sfreq=64, snr=3, montage=caps, random_state=0
    ).sites
    for subjects in sites.values():
        for epochs in subjects:
            epochs.apply_function(lambda data: unit * data, channel_wise=False)
    return {site.name: site for site in make_sites(sites, measure(**AXES), None)[1]}


class Guards:
    """A carrier that keeps each site's replies, as they were sent."""

    def __init__(self, sites, folder):
        authority, self.folder = Authority.create("test"), folder
        self.guards, self.sent = {}, {name: [] for name in sites}
        for name, site in sites.items():
            (folder / name).mkdir()
            key = new_key()
            certificate = authority.sign_site(name, key.public_key(), 1)
            roster = Roster(list(sites), authority.certificate, certificate, key)
            self.guards[name] = Guard(
                name,
                site,
                m.JOINT_MESSAGES,
                folder / name,
                study=STUDY,
                policy=Policy(allow=[m.TOTALS]),
                n_subjects=3,
                data={},
                masker=Masker(name, STUDY, roster),
            )

    def deliver(self, requests, accept):
        for name, data in requests.items():
            accept(name, reply := self.guards[name].respond(data))
            kinds = [m.Layout, KeyOffer, MaskedTerms, m.Done]
            self.sent[name].append(decode(reply, kinds).message)

    def dismiss(self, notices):
        pass

    def run(self):
        leader = JointCoordinator(SETTINGS, list(self.guards))
        Dispatcher(leader, m.JOINT_MESSAGES, self.folder, study=STUDY).run(self)
        return leader


@pytest.mark.slow
@pytest.mark.parametrize(
    ("measure", "unit"), [(PLAIN, 1.0), (Power, 1.0), (Power, 1e6), (Power, 1e-8)]
)
def test_masks_change_no_bit_in_volts_microvolts_or_teslas(tmp_path, measure, unit):
    plain = sites_of(measure, unit)
    masked = deepcopy(plain)
    expected = JointCoordinator(SETTINGS, list(plain))
    run(expected, plain)
    found = Guards(masked, tmp_path).run()
    assert found.outcome.conclusion.stand_ins
    np.testing.assert_equal(found.outcome.model_dump(), expected.outcome.model_dump())
    for name, site in plain.items():
        np.testing.assert_equal(vars(masked[name].findings), vars(site.findings))


@pytest.mark.slow
def test_a_curious_coordinator_learns_no_sites_terms(tmp_path):
    sites, terms = sites_of(), {}
    for name, site in sites.items():

        def handle(request, handle=site.handle, own=terms.setdefault(name, [])):  # noqa: B008
            if isinstance(reply := handle(request), Terms):
                own += [reply.bounded[key].ravel() for key in sorted(reply.bounded)]
            return reply

        site.handle = handle
    guards = Guards(sites, tmp_path)
    guards.run()
    true = np.array([np.concatenate(own) for own in terms.values()])
    seen = np.array(
        [
            np.concatenate(
                [
                    np.frombuffer(r.words, "<i8")[:-1]
                    for r in sent
                    if hasattr(r, "words")
                ]
            )
            for sent in guards.sent.values()
        ]
    )
    np.testing.assert_allclose(seen.sum(axis=0) / 2**41, true.sum(axis=0), atol=1e-11)
    for some in ([0], [1], [2], [0, 1], [0, 2], [1, 2]):
        found, hidden = seen[some].sum(axis=0), true[some].sum(axis=0)
        assert abs(np.corrcoef(found, hidden)[0, 1]) < 6 / np.sqrt(len(hidden))


def with_rows_of_its_own(layouts):
    request = agree(layouts)
    rows = {site: [list(mode) for mode in own] for site, own in request.rows.items()}
    rows["site_2"][0][rows["site_3"][0].index(0)] = -1
    return request.model_copy(update={"rows": rows})


def with_another_layout(layouts):
    return agree(layouts | {"site_1": layouts["site_3"]})


def with_a_ghost(layouts):
    return agree(layouts | {"ghost": layouts["site_1"]})


@pytest.mark.parametrize(
    ("forge", "text"),
    [
        (with_rows_of_its_own, "does not follow from the sites' caps"),
        (with_another_layout, "lacks the layout that this site described"),
        (with_a_ghost, "names the sites .*ghost.*the study file lists"),
    ],
)
def test_a_layout_that_could_single_out_a_site_is_refused(tmp_path, forge, text):
    sites = sites_of()
    guard = Guards(sites, tmp_path).guards["site_1"]
    described = guard.respond(encode(0, STUDY, m.Describe()))
    request = forge({name: site.layout for name, site in sites.items()})
    with pytest.raises(Refused, match=text):
        guard.respond(encode(1, digest(described), request))
