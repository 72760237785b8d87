import pytest

from mne_fcncp.federation.fcncp.messages import FCNCP_MESSAGES
from mne_fcncp.federation.joint.messages import JOINT_MESSAGES
from mne_fcncp.federation.summaries import messages as m
from mne_fcncp.federation.summaries.coordinator import hidden_sites
from mne_fcncp.messaging.chain import MAIN, ChainedParticipant, chain_messages
from mne_fcncp.messaging.protocol import ProtocolError


def test_methods_with_namesakes_cannot_be_chained():
    with pytest.raises(TypeError, match="Finish"):
        chain_messages([FCNCP_MESSAGES, JOINT_MESSAGES], FCNCP_MESSAGES.last)


def test_a_request_of_an_absent_part_is_refused():
    with pytest.raises(ProtocolError, match="no RollCall"):
        ChainedParticipant({MAIN: (None, m.ROLL_MESSAGES)}).handle(m.RollCall())


@pytest.mark.parametrize(
    ("withholding", "hidden"),
    [
        ({}, ""),
        ({"a": 1}, "ad"),
        ({"d": 2}, "cd"),
        ({"a": 2, "b": 2}, "ab"),
        ({"a": 3}, "acd"),
        ({"a": 2, "b": 2, "c": 2}, "abc"),
    ],
)
def test_a_site_that_withholds_is_never_alone_in_a_total(withholding, hidden):
    consents = {
        site: m.Consent(
            counts=[],
            summaries=site not in withholding,
            min_sites=withholding.get(site, 4),
        )
        for site in "abcd"
    }
    assert hidden_sites(consents) == list(hidden)
