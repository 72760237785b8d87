import pytest

from mne_fcncp.messaging.policy import (
    AVERAGES,
    SUMMARIES,
    TOTALS,
    Disclosure,
    Policy,
    PolicyError,
)


def test_averages_need_their_own_consent_which_covers_their_modes():
    modes = frozenset(["channel", "condition"])
    averages = Disclosure(modes, frozenset([AVERAGES]))
    Policy(allow=[AVERAGES]).check(averages)
    with pytest.raises(PolicyError, match="averages"):
        Policy(allow=[TOTALS, SUMMARIES]).check(averages)
    with pytest.raises(PolicyError, match="channel"):
        Policy(allow=[AVERAGES, TOTALS]).check(Disclosure(modes, frozenset([TOTALS])))
