"""Sentences, figures and files of averages, regions and the whole map."""

import re
from copy import copy
from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

from mne_fcncp import ERSP, ITPC, NCP
from mne_fcncp.cli.results import finish
from mne_fcncp.evaluation import (
    Regions,
    compare_conditions,
    compare_groups,
    grand_average,
)
from mne_fcncp.tensors.labelled import label_tensor
from mne_fcncp.tensors.site_checks import checks_table
from mne_fcncp.viz import view_of, write_outputs
from mne_fcncp.viz.focus import Focus
from mne_fcncp.viz.maps import average_rows
from mne_fcncp.viz.report import document, outputs
from mne_fcncp.viz.report.findings import findings
from mne_fcncp.viz.report.pages import PAGE_NAME

NAMES = ["Fz", "C3", "Cz", "C4", "Pz", "Oz"]
MOTOR = {"channels": {"C3": 1, "C4": -1}, "fmin": 8, "fmax": 12, "tmin": 0.3}
REGIONS = Regions(None, {"motor": MOTOR})
GROUPS = dict.fromkeys("ab", ["patient", "control"] * 4)


@pytest.fixture(scope="module")
def sites():
    """ERSP in which "left" falls by 2 dB at C4, from 8 to 12 Hz and 0.3 s on."""
    info = mne.create_info(NAMES, 100.0, "eeg").set_montage("easycap-M1")
    values = np.random.default_rng(0).normal(0, 0.5, (2, 8, 3, 6, 6, 8))
    values[:, :, 0, 3, 2:5, 4:] -= 2
    axes = {"condition": ["left", "right", "rest"], "channel": NAMES}
    axes |= {"frequency": np.arange(4.0, 16, 2), "time": np.arange(-1, 7) / 10}
    return {
        site: label_tensor(
            own, {"subject": range(8)} | axes, "ERSP", info
        ).assign_attrs(signed=1)
        for site, own in zip("ab", values, strict=True)
    }


@pytest.fixture(scope="module")
def scores(sites):
    inside = xr.concat(sites.values(), "subject")[:, :, :, 2:5, 4:].mean(axis=(3, 4))
    return (inside[..., 1] - inside[..., 3]).to_numpy()


@pytest.fixture(scope="module")
def results(sites):
    tests = {
        "Hand": compare_conditions(REGIONS, sites, ["left", "right"]),
        "Any/where": compare_conditions(ERSP(), sites, ["left", "right"]),
    }
    return {"tests": tests, "averages": grand_average(None, sites)}


def said(test):
    (sentence,) = findings(test, {})
    return sentence.replace("\N{MINUS SIGN}", "-")


def test_a_region_has_its_direction_size_interval_and_sample(results, sites, scores):
    paired = stats.ttest_rel(scores[:, 0], scores[:, 1])
    (low, high), t = paired.confidence_interval(), paired.statistic
    assert said(results["tests"]["Hand"]) == (
        "In the region motor (C3 minus C4, 8 to 12 Hz, 0.3 to 0.6 s), left was "
        f"{(low + high) / 2:.2f} dB higher than right (95% CI {low:.2f} to {high:.2f}, "
        f"t(15) = {t:.2f}, dz = {t / 4:.2f}, p < 0.001, 16 subjects at 2 sites)."
    )
    backwards = said(compare_conditions(REGIONS, sites, ["right", "left"]))
    assert f"right was {(low + high) / 2:.2f} dB lower than left" in backwards


def test_no_direction_is_claimed_without_an_effect(sites):
    text = said(compare_groups(REGIONS, sites, GROUPS, contrast={"rest": 1}))
    assert "for rest, control and patient did not differ significantly" in text
    assert "(control minus patient = " in text and ", g = " in text
    assert not re.search("higher|lower", text)


def test_slopes_f_tests_and_permutations_have_their_own_words(sites, scores, rough_fit):
    noise = np.random.default_rng(1).normal(0, 0.1, 16)
    ages = dict(
        zip("ab", (noise - 10 * scores.mean(axis=1)).reshape(2, 8), strict=True)
    )
    slope = compare_groups(REGIONS, sites, ages, column="age", continuous=True)
    assert re.search(
        r"fell by 0\.(099|100)\d? dB per unit of age .* r = -", said(slope)
    )
    text = said(compare_conditions(REGIONS, sites))
    assert f"left, right and rest differed (means {scores[:, 0].mean():.2f}, " in text
    assert "F(2, 14) = " in text
    model = rough_fit(NCP(1), sites["a"])
    test = compare_conditions(model, sites["a"], ["left", "right"], refit=False)
    difference = test.scores.mean("subject")[:2, 0].diff("condition").item()
    text = said(test)
    assert f"In component 0, left was {difference:#.3g} lower than right in" in text
    assert text.endswith(f"permutation p = {test.table['p_value'][0]:.3f}, n = 8).")


def test_a_test_without_a_result_claims_nothing(results):
    for test in results["tests"].values():
        unsure = replace(test, table=test.table.assign(p_corrected=np.nan))
        assert "no p-value" in said(unsure) and "differ" not in said(unsure)
        idle = replace(test, table=test.table.assign(statistic=np.nan))
        assert said(idle) == "The test was not run."


def test_the_whole_map_is_described_where_it_was_planted(results, assert_tidy):
    test = results["tests"]["Any/where"]
    planted = test.maps["estimate"].sel(channel="C4")[2:5, 4:].mean().item()
    assert "an effect, and not where" in said(test)
    assert f"(C4, 8 to 12 Hz, 0.3 to 0.6 s), left was {-planted:.2f} dB l" in said(test)
    figure = test.plot()
    assert_tidy(figure)
    drawn = [ax.collections[0] for ax in figure.axes if ax.get_title()[-2:] == "C4"]
    for mesh, name in zip(drawn, ["t", "estimate"], strict=True):
        assert_allclose(mesh.get_array(), test.maps[name].sel(channel="C4"))


def test_one_huge_t_is_not_the_strongest_place():
    axes = {"channel": ["a", "b"], "frequency": np.arange(40), "time": np.arange(40)}
    t = xr.DataArray(np.zeros((2, 40, 40)), axes)
    t[0, 5, 5], t[1, 20:30, 20:30] = 200, -2
    assert list(Focus.of_t(t).weights) == ["b"]


def test_averages_are_drawn_on_shared_scales(results, assert_tidy):
    averages = results["averages"]
    figure = averages.plot()
    assert_tidy(figure)
    meshes = [a.collections[0] for a in figure.axes if a.get_title() == "Decrease: C4"]
    for mesh, tfr in zip(meshes, averages.tfr.values(), strict=True):
        assert_allclose(mesh.get_array(), tfr.get_data("C4")[0])
        assert mesh.get_clim() == meshes[0].get_clim()
    with pytest.raises(ValueError, match=r"channel is 'T7'.*'Fz'"):
        averages.plot("T7")


def test_an_erp_has_its_error_in_microvolts_even_without_positions(
    results, assert_tidy
):
    averages = results["averages"]
    erps = 1e-6 * averages._maps.isel(frequency=3, drop=True)
    first = {"cells": averages.cells[:1], "measure": "Power", "_info": None}
    figure = replace(averages, _erps=erps, **first).plot("c4")
    for spare in [ax for ax in figure.axes if not ax.axison]:
        spare.remove()
    assert_tidy(figure)
    ax, (mean, error) = figure.axes[0], 1e6 * erps.sel(cell="left", channel="C4")
    assert ax.get_ylabel() == "ERP (µV)"
    assert_allclose(ax.lines[-1].get_ydata(), mean)
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose([band.min(), band.max()], [min(mean - error), max(mean + error)])


def test_the_erp_is_drawn_at_a_wave_and_not_at_a_drift_or_an_outlier(results):
    averages, times = results["averages"], np.arange(100) / 100
    erps = averages._maps[:, :, :, 0, 0].expand_dims(time=times, axis=-1) * 0
    wave = np.exp(-(((times - 0.3) / 0.05) ** 2))
    erps[0, :, 0], erps[0, :, 4], erps[:, :, 5] = 10 * times, -3 * wave, 20 * wave
    rows = average_rows(replace(averages, _erps=erps, measure="ITPC"))
    focus = rows[0][2][0].focus
    assert list(focus.weights) == ["Pz"]
    assert_allclose(focus.window["time"], [0.26, 0.34], atol=0.015)


def test_a_row_has_its_types_unit_and_the_range_of_its_counts(results):
    averages = results["averages"]
    erps, counts = averages._maps.isel(frequency=0, drop=True), averages.counts.copy()
    counts.loc["left", ["C4", "Oz"]] = 9, 0
    info = mne.create_info(NAMES, 100.0, "hbo")
    rows = average_rows(replace(averages, _erps=erps, counts=counts, _info=info))
    assert [row[0] for row in rows[:2]] == ["left (n = 9 to 16)", "right (n = 16)"]
    assert rows[0][2][0].label == "µM"


def test_the_commands_print_each_finding_and_one_relative_weight(
    model, results, monkeypatch, capsys
):
    monkeypatch.setattr(outputs, "write_outputs", lambda *_, **__: "report.html")
    model = copy(model)
    model._record_ = replace(model.record_, **results)
    finish(model, None, overwrite=False, quiet=False)
    printed = " ".join(capsys.readouterr().out.split())
    assert "relative_weight" in printed and "strength" not in printed
    assert "Grand averages: left (n = 16)" in printed
    assert said(results["tests"]["Hand"]) in printed


def test_the_report_is_in_the_order_of_a_paper(joint_models, results, monkeypatch):
    monkeypatch.setattr(document, "print_figure", lambda *_: {"png": b""})
    model = copy(joint_models["all"])
    rows = {s: {"lag": -0.004, "lag_margin": 0.01} for s in model.record_.sites.index}
    rows["front"] = {"lag": 0.06, "lag_margin": 0.012, "delay": 0.025}
    checks = checks_table(list(rows), rows)
    model._record_ = replace(model.record_, site_checks=checks)
    html = "".join(model.report(**results).html)
    places = [
        html.index(words)
        for words in (
            "comes 60 ms (± 12) later",
            ">60 ± 12<",
            "Figure: averages",
            "Figure: region1-motor_averages",
            "Figure: components",
            "Figure: test1-hand_forest",
            "Figure: test2-any-where_maps",
            "delay of 25 ms was corrected",
            "equal weight for every subject",
            "The region was motor (C3 minus C4",
            "doi:10.1214/09-AOS716",
        )
    ]
    assert places == sorted(places)
    assert "a score per component" not in html
    assert all(PAGE_NAME.fullmatch(p.name) for p in view_of(model, **results).pages())
    with pytest.raises(TypeError, match="grand_average"):
        model.report(averages=results["averages"].tfr)


def test_the_report_admits_what_the_counts_by_electrode_show(joint_models, results):
    model, averages = copy(joint_models["all"]), results["averages"]
    unequal = replace(averages, counts=averages.counts.assign(Oz=8))
    assert not view_of(model, averages=unequal).withheld()
    sites = model.record_.sites.assign(subjects=None)
    model._record_ = replace(model.record_, sites=sites, withheld=["A size."])
    assert view_of(model, averages=averages).withheld() == ["A size."]
    assert "can follow from" in view_of(model, averages=unequal).withheld()[1]


def test_the_folder_has_files_for_mne_until_they_are_replaced(
    results, rough_fit, tmp_path, monkeypatch
):
    monkeypatch.setattr(outputs, "_write_pages", lambda *_: None)
    model = rough_fit(NCP(1), np.random.default_rng(0).random((3, 4, 5)))
    write_outputs(model, tmp_path, **results)
    folder = tmp_path / "mne-files"
    t = mne.time_frequency.read_tfrs(folder / "test2-any-where_t-tfr.h5")
    assert_allclose(t.data, results["tests"]["Any/where"].maps["t"])
    assert (t.nave, t.ch_names) == (16, NAMES)
    counts = pd.read_csv(tmp_path / "average-counts.csv")
    assert counts["n_subjects"].tolist() == [16] * 3 * len(NAMES)
    assert pd.read_csv(tmp_path / "test-results.csv")["region"][0] == "motor"
    (folder / "mine-tfr.h5").write_text("mine")
    write_outputs(model, tmp_path, overwrite=True)
    assert [path.name for path in folder.iterdir()] == ["mine-tfr.h5"]
    assert not (tmp_path / "average-counts.csv").exists()


def test_the_methods_describe_a_measure_that_is_not_the_models(make_epochs):
    subjects = [make_epochs(seed) for seed in range(3)]
    axes = {"n_cycles": 2, "times": [0.2, 0.4]}
    itpc, ersp = ITPC([8, 12], **axes, debias=True), ERSP([16, 20], **axes)
    model = NCP(1, measure=itpc, n_init=1, random_state=0).fit(subjects)
    tests = {
        name: compare_conditions(Regions(own, {"r": {"channels": "Cz"}}), subjects)
        for name, own in {"Phase": itpc, "Power": ersp}.items()
    }
    view = view_of(model, tests=tests, averages=grand_average(ersp, subjects))
    [other] = [line for line in view.methods_text().split("\n") if "Another" in line]
    assert 'used for the grand averages and the test "Power". Power in dB' in other
    assert "16 to 20 Hz" in other and "baseline, from" in other
