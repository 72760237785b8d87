"""Sites are compared on what their codes stand for, by participants.json."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from mne_fcncp import JointNCP
from mne_fcncp.evaluation import compare_groups

PEOPLE = [f"sub-{n}" for n in range(8)]
GROUPS = ["patient", "control"] * 4
SEXES = ["female"] * 3 + ["male"] * 4 + ["female"]
AGES = [21, 35, 28, 44, 52, 30, 39, 25]
ONE_TWO = {"1": "patient", "2": "control"}
TWO_ONE = {"2": "patient", "1": "control"}
FIGURES = ["estimate", "standard_error", "n_subjects"]


@pytest.fixture(scope="module")
def fitted():
    rng, sites = np.random.default_rng(0), {}
    axes = {"channel": ["Cz", "Pz"], "frequency": [8.0, 10.0], "time": [0.1, 0.2]}
    for name in "ab":
        level = 10 + rng.normal(size=8) + [3, 0] * 4
        coords = {"subject": PEOPLE, **axes}
        values = level[:, None, None, None] * np.ones((2, 2, 2))
        sites[name] = xr.DataArray(values, coords, list(coords))
    return JointNCP(1, n_init=1, random_state=0).fit(sites), sites


@pytest.fixture
def compare(fitted, tmp_path):
    """Test sites that code ``column`` by the keys of a dict, explained by its values.

    A pair of codes, in place of a dict, has no sidecar.
    """

    def run(*codings, column="group", sidecars=None, **options):
        tables = {}
        for site, coding in zip("ab", codings, strict=True):
            table = pd.DataFrame({"group": GROUPS, "sex": SEXES, "age": AGES}, PEOPLE)
            codes = dict(zip(table[column].unique(), coding, strict=False))
            table[column] = [codes.get(value, value) for value in table[column]]
            tables[site] = tmp_path / f"{site}.tsv"
            table.to_csv(tables[site], sep="\t", index_label="participant_id")
            said = {column: {"Levels": coding}} if isinstance(coding, dict) else {}
            text = (sidecars or {}).get(site, json.dumps(said))
            content = text if isinstance(text, bytes) else text.encode()
            tables[site].with_suffix(".json").write_bytes(content)
        return compare_groups(*fitted, tables, **options)

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    "codings",
    [
        (ONE_TWO, TWO_ONE),
        ({"A": "patient", "B": "control"}, {"B": "Patient.", "A": "Control"}),
        ({"P": "patient", "C": "control"}, TWO_ONE),
        ({"P": "patient", "C": "control"}, ()),
        ({"case": "patient", "ctrl": "control"}, {"PAT": "patient", "HC": "control"}),
        ({"patient": "Has a diagnosis", "control": "Has none"}, ()),
        ({"patient": "Ill", "control": "Well"}, {"patient": "A", "control": "B"}),
        ({"1": {"Description": "patient"}, "2": {"Description": "control"}}, ()),
    ],
)
@pytest.mark.parametrize("levels", [None, {"group": ["control", "patient"]}])
def test_codes_give_the_result_of_words(compare, codings, levels):
    result, expected = compare(*codings, levels=levels), compare((), ())
    assert_allclose(result.table[FIGURES], expected.table[FIGURES])
    assert result.scores["group"].values.tolist() == GROUPS * 2
    assert result.table["p_value"].item() < 0.001


def test_abbreviations_that_all_sites_share_keep_their_names(compare):
    explained = {"PD": "Parkinson's disease", "HC": "healthy control"}
    for other in (explained, ("PD", "HC")):
        assert "mean_HC" in compare(explained, other).table
    with pytest.warns(RuntimeWarning, match="'C' for 'control' at site 'a', and 'C'"):
        compare({"P": "patient", "C": "control"}, {"P": "proband", "C": "comparison"})


def test_a_covariates_codes_are_categories(compare):
    codings = {"1": "female", "2": "male"}, {"0": "female", "1.0": "male"}
    result = compare(*codings, column="sex", covariates=["sex"])
    expected = compare((), (), covariates=["sex"])
    assert_allclose(result.table[FIGURES], expected.table[FIGURES])
    assert result.scores["sex"].values.tolist() == SEXES * 2


@pytest.mark.parametrize(
    "options", [{"levels": {"group": [1, 2]}}, {"continuous": True}]
)
def test_opposite_codes_cannot_be_asked_for_by_number(compare, options):
    expected = compare(("1", "2"), ("1", "2"), **options).table
    assert_allclose(
        compare(ONE_TWO, ONE_TWO, **options).table[FIGURES], expected[FIGURES]
    )
    with pytest.raises(ValueError, match="'1' for 'patient' at site 'a', and '1' for"):
        compare(ONE_TWO, TWO_ONE, **options)


@pytest.mark.parametrize("other", [("2", "1"), {"2": "ill", "1": "well"}])
def test_codes_that_cannot_be_compared_are_refused(compare, other):
    with pytest.raises(ValueError, match=r"spell 'group' differently.*Levels"):
        compare(ONE_TWO, other)


def test_one_site_reads_its_codes_too(fitted, compare, tmp_path):
    compare(ONE_TWO, TWO_ONE)
    model, sites = fitted
    result = compare_groups(model.components_["b"], sites["b"], tmp_path / "b.tsv")
    assert result.scores["group"].values.tolist() == GROUPS


def test_a_code_for_a_missing_value_is_no_number(compare):
    sidecars = {"a": json.dumps({"age": {"Levels": {"21": "Unknown"}}})}
    with pytest.warns(RuntimeWarning, match=r"lack of 'age': 1, \['sub-0'\]"):
        compare((), (), sidecars=sidecars, covariates=["age"])


def test_a_number_is_one_code_however_it_is_written(compare):
    sidecars = {
        "b": json.dumps({"group": {"Levels": {"02": "patient", "1": "control"}}})
    }
    result = compare(ONE_TWO, ("2", "1E+00"), sidecars=sidecars)
    assert result.scores["group"].values.tolist() == GROUPS * 2


def test_units_must_be_the_same(compare):
    def with_units(*units):
        sidecars = [json.dumps({"age": {"Units": unit}}) for unit in units]
        sidecars = dict(zip("ab", sidecars, strict=True))
        return compare((), (), sidecars=sidecars, covariates=["age"]).table

    assert with_units("year", "Yrs").equals(with_units("years", "n/a"))
    for units in (("years", "months"), ("m", "ms"), ("kg", "lb")):
        with pytest.raises(ValueError, match="'age' in different units"):
            with_units(*units)


def test_a_sidecar_is_read_as_people_save_it(compare):
    text = json.dumps({"Group": {"levels": TWO_ONE}}, indent=2).replace("\n", "\r\n")
    for encoding in ("utf-8-sig", "utf-16"):
        result = compare(ONE_TWO, TWO_ONE, sidecars={"b": text.encode(encoding)})
        assert result.scores["group"].values.tolist() == GROUPS * 2
    with pytest.raises(ValueError, match=r"Site 'b'.*b\.json is not valid JSON.*line"):
        compare(ONE_TWO, TWO_ONE, sidecars={"b": text[:-1]})
