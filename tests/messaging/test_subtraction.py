import numpy as np

from mne_fcncp.messaging.subtraction import given_away, shield

SITES = list("abcde")


def solvable(site, totals):
    """A site's term follows from the totals if knowing it adds nothing to them."""
    rows = [[s in total for s in SITES] for total in [*totals, [site]]]
    return np.linalg.matrix_rank(rows) == np.linalg.matrix_rank(rows[:-1])


def test_no_shielded_sites_term_can_be_solved_for():
    rng, n_changed = np.random.default_rng(0), 0
    for _ in range(200):
        totals = [{s for s in SITES if rng.random() < 0.8} for _ in range(3)]
        silent = [s for s in SITES if rng.random() < 0.5]
        found = given_away(silent, totals)
        assert found == [s for s in silent if solvable(s, totals)]
        kept = shield(silent, totals)
        assert not any(solvable(s, kept) for s in silent)
        for before, after in zip(totals, kept, strict=True):
            assert before - set(silent) <= after <= before
        assert (kept != totals) == bool(found)
        n_changed += bool(found)
    assert 50 < n_changed < 150


def test_a_site_leaves_no_more_totals_than_it_must():
    assert shield("a", ["abc", "a"]) == [set("abc"), set()]
    assert shield("a", ["abc", "abc", "bc"]) == [set("bc")] * 3
