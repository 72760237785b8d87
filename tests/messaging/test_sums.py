import itertools
import os
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mne_fcncp.messaging.codec import decode, encode
from mne_fcncp.messaging.masking import MaskedTerms, mask, unmask
from mne_fcncp.messaging.protocol import ProtocolError
from mne_fcncp.messaging.sums import BOUND, MAX_TERMS, Terms, add_up


def masked(terms):
    """Mask each site's terms with a secret per pair, and send them over the wire."""
    pairs = {pair: os.urandom(32) for pair in itertools.combinations(terms, 2)}
    sent = {}
    for site, own in terms.items():
        secrets = [
            (1 if p[0] == site else -1, s) for p, s in pairs.items() if site in p
        ]
        data = encode(0, b"", mask(own, b"keys", secrets, b"occasion"))
        sent[site] = decode(data, [MaskedTerms]).message
    return sent


def masked_total(terms):
    return add_up({"total": unmask(masked(terms))})


def bits(totals):
    return [(name, total.shape, total.tobytes()) for name, total in totals.items()]


@pytest.mark.parametrize("n_sites", [2, 3, 50])
def test_the_masked_total_is_the_plain_one_bit_for_bit(n_sites):
    rng = np.random.default_rng(n_sites)
    terms = {
        f"site {number}": Terms(
            bounded={
                "z": rng.uniform(-BOUND, BOUND, (7, 3)).T,
                "edge": np.array([BOUND, -BOUND, 1e-300]),
                "one": np.array(rng.random()),
                "none": np.empty((0, 3)),
            },
            exact={
                "b": rng.standard_normal((4, 2))
                * 10.0 ** rng.integers(-40, 40, (4, 2)),
                "a": np.array(-0.0),
            },
        )
        for number in range(n_sites)
    }
    totals = masked_total(terms)
    assert bits(totals) == bits(add_up(terms))
    assert totals["edge"].tolist() == [n_sites * BOUND, -n_sites * BOUND, 0]
    plain = sum(term.bounded["z"] for term in terms.values())
    np.testing.assert_allclose(totals["z"], plain, rtol=0, atol=1e-10)


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.floats(-4e307, 4e307), min_size=2, max_size=4))
def test_an_exact_total_is_the_nearest_float_to_the_true_one(values):
    terms = {
        str(site): Terms(exact={"x": np.array([value, -value, 5e-324])})
        for site, value in enumerate(values)
    }
    true = float(sum(map(Fraction, values)))
    totals = masked_total(terms)
    assert totals["x"].tolist() == [true, -true, len(values) * 5e-324]
    assert bits(totals) == bits(add_up(terms))


@pytest.mark.parametrize("total", [add_up, masked_total])
@pytest.mark.parametrize(
    ("terms", "text"),
    [
        (Terms(bounded={"x": np.array([0, -1.001 * BOUND])}), "'x' reaches 2.05e"),
        (Terms(bounded={"x": np.array([1e300])}), r"'x' reaches 1e\+300"),
        (Terms(exact={"x": np.array([1.7e308])}), "too large for a float"),
    ],
)
def test_an_overflow_is_an_error(total, terms, text):
    with pytest.raises(ValueError, match=text):
        total({"a": terms, "b": terms})


def test_the_most_sites_fit_and_more_are_refused():
    terms = dict.fromkeys(range(MAX_TERMS), Terms(bounded={"x": np.array([BOUND])}))
    assert add_up(terms)["x"] == MAX_TERMS * BOUND
    with pytest.raises(ProtocolError, match="1,024 sites, not of 1,025"):
        add_up(terms | {"more": terms[0]})


@pytest.mark.parametrize("total", [add_up, masked_total])
def test_terms_of_other_shapes_are_refused_by_site(total):
    terms = {"a": np.ones((2, 3)), "b": np.ones((2, 3)), "c": np.ones((3, 2))}
    with pytest.raises(ProtocolError, match="sites 'a' and 'c' differ"):
        total({site: Terms(bounded={"x": x}) for site, x in terms.items()})


@pytest.mark.parametrize("part", ["bounded", "exact"])
def test_a_total_short_of_one_site_is_an_error(part):
    sent = masked(dict.fromkeys("abc", Terms(**{part: {"x": np.ones(1)}})))
    del sent["c"]
    with pytest.raises(ProtocolError, match="masks do not cancel"):
        unmask(sent)


def test_values_that_do_not_fill_their_shapes_are_refused():
    sent = masked(dict.fromkeys("ab", Terms(bounded={"x": np.ones(3)})))["a"]
    data = encode(0, b"", sent.model_copy(update={"bounded": {"x": [4]}}))
    with pytest.raises(ProtocolError, match="do not fill the shapes"):
        decode(data, [MaskedTerms])
