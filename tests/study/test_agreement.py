"""A study file that leaves out its axes gives the model that Python gives."""

import tomllib
from concurrent.futures import ThreadPoolExecutor

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_fcncp import ERSP, FCNCP, ITPC, JointNCP, Power
from mne_fcncp.messaging.policy import Policy, PolicyError
from mne_fcncp.messaging.protocol import ProtocolError
from mne_fcncp.study import check_site, init_study, join, read_audit, serve
from mne_fcncp.study.admission import admit
from mne_fcncp.study.methods import agreement
from mne_fcncp.study.methods.measure_table import MeasureTable, as_lines
from mne_fcncp.study.running import fit_study
from mne_fcncp.study.study_file import read_study
from mne_fcncp.tensors import measurement
from mne_fcncp.tensors.sites import outline_sites

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
FCNCP_SETTINGS = {"n_init": 1, "max_iter": 8, "tol": 0, "random_state": 0}


@pytest.fixture
def sites(make_subjects):
    """Each site limits the axes in its own way, so neither's defaults are right."""
    oslo = [epochs.crop(tmin=-0.3).resample(125) for epochs in make_subjects(0)]
    turku = [
        epochs.crop(tmax=0.5).filter(None, 22.5, method="iir")
        for epochs in make_subjects(1)
    ]
    return {"oslo": oslo, "turku": turku}


def assert_same(found, expected):
    ours, theirs = found.measure_.get_params(), expected.measure_.get_params()
    assert ours | {"scalings": None} == theirs | {"scalings": None}  # a site's own
    for mode, profiles in expected.shared_.items():
        assert_allclose(found.shared_[mode], profiles, rtol=0, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fcncp", "joint", "power", "ersp"])
def test_unlike_sites_get_the_default_model_and_measure_once(
    tmp_path,
    monkeypatch,
    study_file,
    no_axes,
    joint,
    write_policy,
    run_study,
    sites,
    method,
):
    changes, consents, expected = {
        "fcncp": ([], [], FCNCP(3, 2, **FCNCP_SETTINGS)),
        "joint": (
            [joint, ("[measure]", "")],
            ["totals"],
            JointNCP(3, max_iter=2, random_state=0),
        ),
        "power": (
            [("[measure]", '[measure]\nkind = "power"')],
            ["sampling-rate"],
            FCNCP(3, 2, measure=Power(), **FCNCP_SETTINGS),
        ),
        "ersp": (
            [("[measure]", '[measure]\nkind = "ersp"')],
            [],
            FCNCP(3, 2, measure=ERSP(), **FCNCP_SETTINGS),
        ),
    }[method]
    expected.fit(sites)
    path, policy = study_file(no_axes, *changes), write_policy(*consents)
    init_study(path, tmp_path / "kits")
    measured, measure = [], measurement._measure_subject

    def counted(subject, *arguments):
        measured.append(subject.where)
        return measure(subject, *arguments)

    monkeypatch.setattr(measurement, "_measure_subject", counted)
    policies = dict.fromkeys(sites, policy)
    models = run_study(tmp_path / "kits", sites, tmp_path, policies)
    assert len(measured) == len(set(measured)) == 6
    for model in [*models.values(), fit_study(path, sites, {}, None)]:
        assert_same(model, expected)
    assert len(measured) == 12
    assert "Limits" in str(read_audit(tmp_path / "oslo").to_dict())


@pytest.mark.slow
def test_a_paused_run_resumes_on_the_same_data_only(
    tmp_path, study_file, no_axes, sites, no_figures, make_subjects
):
    kits = tmp_path / "kits"
    init_study(study_file(no_axes), kits)
    policy = tmp_path / "few.toml"
    policy.write_text(
        'modes = ["frequency", "time"]\nmin_subjects = 3\nmax_exchanges = 4'
    )
    oslo = kits / "oslo", sites["oslo"], tmp_path / "oslo"
    with ThreadPoolExecutor(2) as pool:
        served = pool.submit(serve, kits / "coordinator")
        pool.submit(join, kits / "turku", sites["turku"], tmp_path / "turku")
        with pytest.raises(PolicyError, match="more than the 4 exchanges"):
            join(*oslo, policy=policy)
        with pytest.raises(ValueError, match="Cannot resume the run: the data"):
            join(oslo[0], sites["oslo"][::-1], oslo[2])
        resumed = join(*oslo)
    assert_same(resumed, FCNCP(3, 2, **FCNCP_SETTINGS).fit(sites))
    # The coordinator's model comes from its checkpoint this time.
    assert_same(serve(kits / "coordinator"), served.result())


def recording(sfreq, tmin, tmax, highpass, lowpass):
    info = mne.create_info(["Cz"], sfreq, "eeg").to_json_dict()
    info = mne.Info.from_json_dict(info | {"highpass": highpass, "lowpass": lowpass})
    data = np.ones((2, 1, round((tmax - tmin) * sfreq)))
    return mne.EpochsArray(data, info, tmin=tmin)


@pytest.mark.slow
@pytest.mark.parametrize(
    "given", [{}, {"n_cycles": 2.0}, {"freqs": [9.0, 11.5]}, {"times": [0.0, 0.1]}]
)
def test_the_limits_give_the_axes_that_all_headers_give(given):
    rng, table = np.random.default_rng(0), MeasureTable(**given)
    for _ in range(10):
        sites = {
            name: [
                recording(
                    rng.choice([80, 128, 250.0, 512]),
                    *rng.uniform([-0.9, 0.3, 0, 15], [-0.3, 1.2, 7, 39]).tolist(),
                )
                for _ in range(2)
            ]
            for name in "abc"
        }
        outlines = {s: outline_sites(ITPC(), {s: X}) for s, X in sites.items()}
        limits = {s: agreement.limits_of(table, own) for s, own in outlines.items()}
        axes = agreement.agree(table, limits)
        expected = ITPC(**given)._settings([o for s in sites for o in outlines[s]])
        assert axes == {k: v for k, v in expected.items() if k not in given}
        written = MeasureTable(**tomllib.loads(as_lines(axes)) | given)
        assert {key: getattr(written, key) for key in axes} == axes


@pytest.mark.parametrize("given", [{}, {"baseline": [-0.8, 0.0]}])
def test_sites_agree_on_a_baseline_though_the_axes_are_given(given):
    axes = {"freqs": [10.0, 20.0], "n_cycles": 3.0, "times": [0.0, 0.2]}
    table = MeasureTable(kind="ersp", **axes, **given)
    outlines = {
        site: outline_sites(ERSP(), {site: [recording(256, tmin, 1, 0, 40)]})
        for site, tmin in [("a", -1.0), ("b", -0.8)]
    }
    limits = {s: agreement.limits_of(table, own) for s, own in outlines.items()}
    agreed = agreement.agree(table, limits)
    assert agreed == table.suiting(outlines["b"]) != table.suiting(outlines["a"])
    assert agreed["baseline"] == pytest.approx([-0.657, -0.096])


def test_a_site_that_would_move_the_baseline_refuses(study_file, no_axes, sites):
    axes = 'kind = "ersp"\nfreqs = [20]\nn_cycles = 2\ntimes = [0.1, 0.2]'
    method = read_study(study_file((no_axes[0], axes))).method
    subjects = admit(sites["turku"], "turku", Policy())
    site = method.prepare_to_join("turku", subjects, None).participant
    with pytest.raises(ValueError, match=r"Put baseline = \[-0.352, -0.1\]"):
        site.handle(agreement.UseAxes(axes={"baseline": [-0.392, -0.1]}))


def test_a_site_of_tfrs_sets_the_axes(sites):
    table, freqs = MeasureTable(n_cycles=2.0), [8.0, 12.5]
    short = sites["oslo"][0].copy().crop(-0.2, 0.4)
    tfr = short.compute_tfr("morlet", freqs, n_cycles=2, output="complex", decim=5)
    limits = {
        site: agreement.limits_of(table, outline_sites(ITPC(), {site: X}))
        for site, X in (sites | {"oslo": [tfr]}).items()
    }
    assert agreement.agree(table, limits) == {"freqs": freqs, "times": list(tfr.times)}


def test_a_site_tells_its_rate_only_with_consent(tmp_path, study_file, no_axes, sites):
    init_study(study_file(no_axes), tmp_path / "itpc")
    text = check_site(tmp_path / "itpc" / "oslo", sites["oslo"])
    assert "Limits, once" in text
    assert "will agree on freqs, n_cycles, times" in text
    power = "[measure]", '[measure]\nkind = "power"'
    init_study(study_file(power), tmp_path / "power")
    with pytest.raises(PolicyError, match=r"sampling-rate.*measure\.sfreq"):
        check_site(tmp_path / "power" / "oslo", sites["oslo"])
    outlines = outline_sites(ITPC(), {"oslo": sites["oslo"]})
    limits = agreement.limits_of(MeasureTable(), outlines)
    assert (limits.sfreq, limits.epochs.highest) == (None, 40)


def test_the_coordinator_sets_only_what_the_file_leaves_out(study_file, sites):
    method = read_study(study_file(("n_cycles = 3\n", ""))).method
    subjects = admit(sites["oslo"], "oslo", Policy())
    site = method.prepare_to_join("oslo", subjects, None).participant
    for axes in ({"n_cycles": 2.0, "times": [0.0]}, {"n_cycles": None}, {}):
        with pytest.raises(ProtocolError):
            site.handle(agreement.UseAxes(axes=axes))
    assert site.handle(agreement.UseAxes(axes={"n_cycles": 2.0})).agreed
