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
    modes = frozenset(["channel", "condition", "frequency", "time"])
    averages = Disclosure(modes, frozenset([AVERAGES]))
    Policy(modes=[], allow=[AVERAGES]).check(averages)
    with pytest.raises(PolicyError, match="averages"):
        Policy(allow=[TOTALS, SUMMARIES]).check(averages)
    with pytest.raises(PolicyError, match="channel"):
        Policy(allow=[AVERAGES, TOTALS]).check(Disclosure(modes, frozenset([TOTALS])))


def test_a_coupled_mode_is_not_covered_by_a_consent_to_something_else():
    asked = Disclosure(frozenset(["channel"]), frozenset([AVERAGES]))
    with pytest.raises(PolicyError, match=r"asks for \['channel'\]"):
        Policy(allow=[AVERAGES]).check_study(asked, "mne-fcncp consent kit")
