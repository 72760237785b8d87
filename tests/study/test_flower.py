"""The Flower apps on a grid of this file's own, with a clock that sleeping moves."""

import hashlib
import itertools
import mmap
import os
import shlex
import shutil
import tomllib
from collections import defaultdict
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from mne.utils import catch_logging

pytest.importorskip("flwr")

from flwr.app import ConfigRecord, Context, RecordDict
from flwr.common.config import parse_config_args
from flwr.supercore.task_identity import TaskIdentity

from mne_fcncp import FCNCP, ITPC, JointNCP, __version__, read_fcncp
from mne_fcncp.evaluation import compare_groups, grand_average
from mne_fcncp.hdf5 import read_file, write_file
from mne_fcncp.messaging.certificates import Authority, new_key
from mne_fcncp.messaging.codec import unpack
from mne_fcncp.messaging.control import Hello
from mne_fcncp.messaging.protocol import ProtocolError
from mne_fcncp.messaging.transports import flower_carrier as flower
from mne_fcncp.messaging.transports.flower_seal import Seal
from mne_fcncp.messaging.transports.tls import Credentials
from mne_fcncp.study import init_study, read_audit, revoke_kit, withdraw_consent
from mne_fcncp.study.flower import prepare_site, store, write_app
from mne_fcncp.study.flower.apps import client, server
from mne_fcncp.study.flower.store import read_site
from mne_fcncp.study.kits.reading import read_certificate
from mne_fcncp.study.methods.fcncp import FCNCPMethod
from mne_fcncp.study.study_file import read_study
from mne_fcncp.tensors import site_tensors

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
FEW = ("max_iter = 8", "max_iter = 2")
RUN = 2**64 - 1


class Clock:
    now = 0.0

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds
        assert self.now < 1e4, "the run hangs"


class Grid:
    """``nodes`` has each one's site folder, and ``meddle`` may drop a message."""

    def __init__(self, nodes, results, kit):
        self.nodes, self.results = nodes, results
        self.config = {"kit": str(kit), "results": str(results), "restart": False}
        self.meddle = lambda node, message: message
        self.sent, self.replies, self.ids = [], {}, itertools.count()
        self.states = defaultdict(RecordDict)  # what each SuperNode holds in memory

    def get_node_ids(self):
        return list(self.nodes)

    def push_messages(self, messages):
        (message,) = messages
        key = message.metadata.__dict__["_message_id"] = str(next(self.ids))
        node = message.metadata.dst_node_id
        config = {"fcncp-site": str(self.nodes[node])} if self.nodes[node] else {}
        if message := self.meddle(node, message):
            context = Context(RUN, node, config, self.states[node], {})
            self.replies[key] = client(message, context)
            self.sent.append((node, self.replies[key]))
        return [key]

    def pull_messages(self, keys):
        return [self.replies.pop(key) for key in keys if key in self.replies]

    def run(self, **config):
        server(self, Context(RUN, 1, {}, RecordDict(), self.config | config))
        return read_fcncp(self.results / "model-fcncp.h5")

    def count(self, node):
        return sum(sender == node for sender, _ in self.sent)


@pytest.fixture
def sites(make_subjects):
    return {"oslo": make_subjects(0), "turku": make_subjects(1)}


@pytest.fixture
def parse_once(monkeypatch):
    """A site opens its store for every message. Parse the same bytes only once."""
    parsed = {}

    def read(path, *kind):
        if (content := path.read_bytes()) not in parsed:
            parsed[content] = read_file(path, *kind)
        return deepcopy(parsed[content])

    monkeypatch.setattr(store, "read_file", read)


@pytest.fixture
def deploy(tmp_path, monkeypatch, study_file, sites, no_figures, parse_once):
    monkeypatch.setattr(flower, "time", Clock())
    for name in ("_task_id", "_run_id", "_node_id"):  # as Flower's runtime would
        monkeypatch.setattr(TaskIdentity, name, 1)

    def deploy(*replacements, policy=None):
        init_study(study_file(FEW, *replacements), tmp_path / "kits")
        nodes = {
            node: prepare_site(
                tmp_path / "kits" / name, X, tmp_path / name, policy=policy
            )
            for node, (name, X) in enumerate(sites.items(), 11)
        }
        return Grid(nodes, tmp_path / "results", tmp_path / "kits/coordinator")

    return deploy


def assert_in_process(model, folder, sites):
    method = read_study(folder / "study.toml").method
    expected = FCNCP(measure=method.measure.build(), **dict(method.model)).fit(sites)
    for mode, profiles in expected.shared_.items():
        np.testing.assert_allclose(model.shared_[mode], profiles, rtol=0, atol=1e-12)
    for site, theirs in expected.components_.items():
        ours = read_fcncp(folder / site / "model-fcncp.h5").components_[site]
        for mode, factor in theirs.factors.items():
            np.testing.assert_allclose(ours.factors[mode], factor, rtol=0, atol=1e-12)


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.slow
def test_exact_coupling_sends_only_what_the_audit_log_lists(deploy, tmp_path, sites):
    policy = tmp_path / "policy.toml"
    policy.write_text(
        'modes = ["frequency", "time"]\nmin_subjects = 3\nallow = ["exact-coupling"]'
    )
    grid = deploy(("tol = 0", 'tol = 0\ncoupling = "exact"'), policy=policy)
    assert_in_process(grid.run(), tmp_path, sites)
    contents = [reply.content for node, reply in grid.sent if node == 11]
    certificate = (tmp_path / "kits/oslo/certificate.pem").read_bytes()
    for content in contents:
        assert list(content) == ["fcncp"]
        assert set(content["fcncp"]) == {"version", "data", "certificate", "signature"}
        assert content["fcncp"]["certificate"] == certificate
    hashes = [hashlib.sha256(c["fcncp"]["data"]).hexdigest() for c in contents]
    assert hashes == read_audit(tmp_path / "oslo")["sha256"].tolist()


@pytest.mark.slow
def test_a_study_of_ersp_gives_the_in_process_model(deploy, tmp_path, sites, induced):
    sites.update(induced[0])
    assert_in_process(deploy(induced[1]).run(), tmp_path, sites)
    own = read_fcncp(tmp_path / "oslo/model-fcncp.h5").components_["oslo"]
    assert own.signed and own.summary()["change"].min() < -1


@pytest.mark.slow
def test_averages_and_lags_come_from_the_sites_stores(
    deploy, tmp_path, sites, write_policy
):
    policy = write_policy("totals", "averages", "summaries")
    served = deploy(("[network]", "[averages]\n[network]"), policy=policy).run()
    measure = read_study(tmp_path / "study.toml").method.measure.build()
    expected = grand_average(measure, sites)
    for kind in ("evoked", "tfr"):
        ours, theirs = (getattr(a, kind) for a in (served.record_.averages, expected))
        np.testing.assert_allclose(ours["1"].data, theirs["1"].data, 1e-6, 1e-15)
    assert served.site_checks_["lag"].notna().all()


@pytest.mark.slow
def test_a_joint_study_gives_the_in_process_model(
    deploy, tmp_path, sites, joint, write_policy
):
    joint = joint[0].replace(*FEW), joint[1]
    test = "[network]", '[[test]]\ncolumn = "age"\ncontinuous = true\n[network]'
    for site, ages in (("oslo", [31, 47, 22]), ("turku", [58, 25, 36])):
        rows = [f"sub-{n}\t{age}" for n, age in enumerate(ages)]
        (tmp_path / site).mkdir()
        (tmp_path / site / "participants.tsv").write_text(
            "\n".join(["participant_id\tage", *rows])
        )
        for n, epochs in enumerate(sites[site]):
            sites[site][n] = tmp_path / site / f"sub-{n}_epo.fif"
            epochs.save(sites[site][n])
    policy = write_policy("totals", "summaries", min_cell=1)
    served = deploy(joint, test, policy=policy).run()
    assert (served.record_.transport, served.record_.masked) == ("flower", True)
    measure = read_study(tmp_path / "study.toml").method.measure.build()
    expected = JointNCP(3, measure=measure, max_iter=2, random_state=0).fit(sites)
    for mode, profiles in expected.shared_.items():
        np.testing.assert_allclose(served.shared_[mode], profiles, rtol=0, atol=1e-9)
    for site, loadings in expected.loadings_.items():
        own = read_fcncp(tmp_path / site / "model-fcncp.h5")
        np.testing.assert_allclose(own.loadings_[site], loadings, rtol=0, atol=1e-9)
        assert own.presence_[site].tolist() == expected.presence_[site].tolist()
    tested = compare_groups(expected, sites, column="age", continuous=True)
    table = tested.table.drop(columns="kind")
    assert table["estimate"].notna().any()
    pd.testing.assert_frame_equal(served.record_.tests["age"].table, table)
    pd.testing.assert_frame_equal(served.by_site_, expected.by_site_)
    with catch_logging() as log:
        write_app(tmp_path / "kits/coordinator", tmp_path / "app")
    assert "expect hours" in log.getvalue()


@pytest.mark.slow
def test_a_store_of_version_1_still_serves(deploy, tmp_path, sites):
    grid = deploy()
    for site in sites:
        path = tmp_path / site / "flower-site.h5"
        content = read_file(path, "Flower site", 3)
        first = ["dims", "coords", "attrs", "n_subjects", "study", "kit", "policy"]
        content = {key: content[key] for key in [*first, "n_jobs"]}
        write_file(path, "Flower site", 1, content, overwrite=True)
    assert_in_process(grid.run(), tmp_path, sites)


@pytest.mark.slow
def test_a_run_survives_other_nodes_a_lost_message_and_a_restart(
    deploy, tmp_path, sites
):
    grid, lost = deploy(), []
    copy = shutil.copytree(tmp_path / "oslo", tmp_path / "copy")
    grid.nodes |= {13: None, 14: copy}

    def meddle(node, message):
        if node == 11 and grid.count(11) == 2 and not lost:
            return lost.append(message)
        if node == 12 and grid.count(12) == 3:
            grid.nodes = {11: grid.nodes[11], 15: grid.nodes[12]}
        return message

    grid.meddle = meddle
    with catch_logging("INFO") as log:
        model = grid.run()
    assert lost
    assert_in_process(model, tmp_path, sites)
    said = log.getvalue()
    assert "SuperNode 13 is left out for now: its --node-config has no" in said
    assert "14 is left out for now: it is a second copy of site 'oslo'" in said
    assert "Site 'turku' has disconnected" in said


@pytest.mark.slow
def test_an_absent_site_ends_the_run_by_name_and_it_resumes(deploy, tmp_path, sites):
    grid = deploy()

    def meddle(node, message):
        if node == 12 and grid.count(12) == 3:
            del grid.nodes[12]
        return message

    grid.meddle = meddle
    with pytest.raises(TimeoutError, match="Site 'turku' stayed away for 120 s"):
        grid.run()
    grid.nodes[15] = tmp_path / "turku"
    assert_in_process(grid.run(), tmp_path, sites)
    assert read_audit(tmp_path / "oslo")["kind"].tolist().count("Candidates") == 1

    with pytest.raises(TimeoutError, match=r"'oslo' \(.*answered that round before"):
        grid.run(restart=True)
    for name, X in sites.items():
        prepare_site(tmp_path / "kits" / name, X, tmp_path / name, restart=True)
    assert_in_process(grid.run(restart=True), tmp_path, sites)


@pytest.mark.slow
@pytest.mark.parametrize("masked", [False, True])
def test_a_run_resumes_where_rounding_differs(
    deploy, tmp_path, joint, write_policy, round_otherwise, masked
):
    joint = joint[0].replace(*FEW), joint[1]
    grid = deploy(*[joint] * masked, policy=write_policy("totals"))

    def run_until(step):
        def meddle(node, message):  # the other site has just answered
            data = message.content["fcncp"]["data"]
            if node == 12 and data and unpack(data)["step"] == step:
                raise InterruptedError
            return message

        grid.meddle = meddle
        with pytest.raises(InterruptedError):
            grid.run()

    run_until(3)
    round_otherwise()
    run_until(4)
    log = read_audit(tmp_path / "oslo").query("round == 3 and kind != 'Hello'")
    assert log["masked"].tolist() == [masked] * 2
    assert log["sha256"].nunique() == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("older", "cause"),
    [
        ("site", f"site has mne-fcncp 0.1.0 and the coordinator {__version__}"),
        ("coordinator", f"site has mne-fcncp {__version__} and the coordinator 0.1.0"),
    ],
)
def test_both_parties_learn_that_one_is_too_old(
    deploy, joint, write_policy, monkeypatch, older, cause
):
    grid = deploy((joint[0].replace(*FEW), joint[1]), policy=write_policy("totals"))

    def without_version(node, message):
        del message.content["fcncp"]["release"]
        return message

    if older == "site":
        monkeypatch.setattr(Hello, "of", lambda site, *_: Hello(site=site, instance=""))
    else:
        grid.meddle = without_version
    with catch_logging() as log, pytest.raises(TimeoutError, match=cause):
        grid.run()
    at_sites = [x for x in log.getvalue().splitlines() if x.startswith("Error: ")]
    assert at_sites
    assert all(cause in x and f"mne-fcncp at the {older}" in x for x in at_sites)


@pytest.mark.slow
def test_a_silent_site_ends_the_run_before_its_request_expires(deploy, tmp_path, sites):
    grid, lives = deploy(("timeout = 120", "timeout = 120\nanswer_timeout = 900")), []

    def meddle(node, message):
        lives.append(message.metadata.ttl)
        return None if node == 12 and grid.count(12) == 3 else message

    grid.meddle = meddle
    silent = "Site 'turku' stayed connected but did not answer for 900 s"
    with catch_logging("INFO") as log, pytest.raises(TimeoutError, match=silent):
        grid.run()
    assert "(2 of 2). Computing: 'turku'. Awaited: none." in log.getvalue()
    edit(tmp_path / "kits/coordinator/study.toml", "= 900", "= 259200")
    grid.sent.clear()
    lives.clear()
    grid.meddle = lambda node, message: lives.append(message.metadata.ttl) or message
    assert_in_process(grid.run(), tmp_path, sites)
    assert min(lives) > 259200  # three days; Flower's default is 12 hours


@pytest.mark.slow
def test_a_revoked_kit_is_refused_while_the_study_goes_on(deploy, tmp_path, sites):
    grid, kits, asked = deploy(), tmp_path / "kits", []
    stolen = shutil.copytree(kits / "oslo", tmp_path / "stolen")
    prepare_site(stolen, sites["oslo"], tmp_path / "oslo")

    def meddle(node, message):
        if node == 12 and grid.count(12) == 2:
            revoke_kit(kits, "oslo")
        if node == 11 and grid.count(11) >= 3:
            asked.append(message.content["fcncp"]["data"])
            del message.content["fcncp"]["revoked"]  # a thief would not heed it
        if len(asked) == 2 and 15 not in grid.nodes:
            folder = shutil.copytree(tmp_path / "oslo", tmp_path / "thief")
            grid.nodes |= {11: folder, 15: tmp_path / "oslo"}
            prepare_site(kits / "oslo", sites["oslo"], tmp_path / "oslo")
            return None
        return message

    grid.meddle = meddle
    with catch_logging() as log:
        assert_in_process(grid.run(), tmp_path, sites)
    assert "'oslo' is left out for now: the study's organiser has rev" in log.getvalue()
    assert set(asked) == {flower.GREETING}
    known = Credentials.at(kits / "turku").revoked_keys()
    assert read_certificate(stolen / "certificate.pem") in known


@pytest.mark.slow
def test_the_policy_is_read_for_every_message(deploy, tmp_path):
    grid = deploy()
    withdraw_consent(tmp_path / "kits/oslo", "time")
    with pytest.raises(TimeoutError, match=r"'oslo' \(.*its policy does not allow"):
        grid.run()
    assert set(read_audit(tmp_path / "oslo")["kind"]) == {"Hello", "Refusal"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "mend"),
    [
        (lambda root: shutil.rmtree(root / "oslo"), "holds no prepared site"),
        (
            lambda root: (root / "oslo/flower-tensor.npy").write_bytes(b"\x93NUMPY"),
            "flower-tensor.npy is missing or damaged",
        ),
        (
            lambda root: edit(root / "kits/oslo/study.toml", "= 0.05", "= 0.1"),
            "study.toml has changed since",
        ),
    ],
)
def test_an_error_is_explained_at_the_site_only(deploy, tmp_path, fault, mend):
    grid = deploy()
    fault(tmp_path)
    with catch_logging() as log, pytest.raises(TimeoutError, match="'oslo' stayed"):
        grid.run()
    assert mend in log.getvalue()
    said = {reply.error.reason for node, reply in grid.sent if node == 11}
    assert said == {"it could not answer, and its SuperNode's log says why"}


def test_a_site_with_another_study_file_is_named(deploy, tmp_path, sites):
    grid = deploy()
    edit(tmp_path / "kits/oslo/study.toml", "n_shared = 2", "n_shared = 1")
    prepare_site(tmp_path / "kits/oslo", sites["oslo"], tmp_path / "oslo")
    with pytest.raises(TimeoutError, match="site 'oslo' has another study file"):
        grid.run()


@pytest.mark.slow
def test_sites_tell_another_studys_coordinator_nothing(deploy, tmp_path):
    grid = deploy()
    init_study(tmp_path / "study.toml", tmp_path / "other")
    with catch_logging() as log, pytest.raises(TimeoutError):
        grid.run(kit=str(tmp_path / "other/coordinator"))
    assert "not from this study's authority" in log.getvalue()
    assert {reply.has_error() for _, reply in grid.sent} == {True}


@pytest.mark.slow
def test_results_that_could_not_be_written_are_not_lost(
    deploy, tmp_path, sites, monkeypatch
):
    grid, write = deploy(), FCNCPMethod.write

    def fail_at_oslo(self, model, folder):
        if folder.name == "oslo":
            raise OSError("No space left on device")
        write(self, model, folder)

    monkeypatch.setattr(FCNCPMethod, "write", fail_at_oslo)
    model = grid.run()
    monkeypatch.setattr(FCNCPMethod, "write", write)
    kit, out = tmp_path / "kits/oslo", tmp_path / "oslo"
    before = (out / "flower-tensor.npy").read_bytes()
    with pytest.raises(ValueError, match="order of the subjects, changed"):
        prepare_site(kit, sites["oslo"][::-1], out)
    assert (out / "flower-tensor.npy").read_bytes() == before
    prepare_site(kit, sites["oslo"], out)
    assert_in_process(model, tmp_path, sites)


def test_the_tensor_comes_back_mapped_with_all_its_labels(kits, tmp_path, sites):
    stored = read_site(prepare_site(kits / "oslo", sites["oslo"], tmp_path / "out"))
    method = read_study(kits / "oslo/study.toml").method
    expected = method.measure.build().fit_transform(sites["oslo"])
    xr.testing.assert_identical(stored.measured.tensor, expected)
    assert isinstance(stored.measured.tensor.data.base.obj.base, mmap.mmap)


@pytest.mark.parametrize("name", ["a b=c", 'it\'s "ä" 🧠', "back\\slash", "a.toml"])
def test_flower_reads_any_folder_name_back(kits, tmp_path, sites, name):
    if os.name == "nt":
        name = name.replace('"', "")  # no folder there has one
    with catch_logging("INFO") as log:
        folder = prepare_site(kits / "oslo", sites["oslo"], tmp_path / name)
    (option,) = shlex.split(log.getvalue().rpartition("--node-config")[2])
    assert parse_config_args([option]) == {"fcncp-site": str(folder)}
    app = write_app(kits / "coordinator", tmp_path / "app", results=folder)
    content = tomllib.loads((app / "pyproject.toml").read_text(encoding="utf-8"))
    assert content["tool"]["flwr"]["app"]["config"]["results"] == str(folder)


def test_the_app_folder_holds_nothing_else(kits, tmp_path):
    kit, app = kits / "coordinator", tmp_path / "app"
    with pytest.raises(FileExistsError, match="not an empty folder"):
        write_app(kit, kit)
    with pytest.raises(ValueError, match="The results would be in"):
        write_app(kit, app, results=app / "results")
    write_app(kit, app)
    edit(kit / "study.toml", "max_iter = 8", "")
    with catch_logging() as log:
        write_app(kit, app)
    assert "2000 rounds" in log.getvalue()
    assert [path.name for path in app.iterdir()] == ["pyproject.toml"]


def test_a_mistyped_run_configuration_is_explained(deploy):
    with pytest.raises(ValueError, match="restart=true or restart=false, without"):
        deploy().run(restart="false")


def seal_of(authority, days=1):
    key = new_key()
    certificate = authority.sign_site("oslo", key.public_key(), days)
    return Seal(authority.certificate, certificate, key, RUN)


def test_only_what_a_member_signed_for_this_run_and_node_is_opened():
    authority = Authority.create("study")
    seal = seal_of(authority)
    assert seal.unwrap(5, seal.wrap(5, b"data")) == ("oslo", b"data")

    def changed(**fields):
        record = dict(seal.wrap(5, b"data")["fcncp"]) | fields
        return RecordDict({"fcncp": ConfigRecord(record)})

    for content, cause in [
        (changed(data=b"date"), "altered"),
        (changed(signature=b""), "altered"),
        (seal.wrap(6, b"data"), "another run or node"),
        (replace(seal, run=1).wrap(5, b"data"), "another run or node"),
        (replace(seal, key=new_key()).wrap(5, b"data"), "altered"),
        (seal_of(Authority.create("study")).wrap(5, b"data"), "not from this study"),
        (changed(certificate=b"none"), "not from this study"),
        (seal_of(authority, -1).wrap(5, b"data"), "expired"),
        (changed(version=2), "protocol version 2"),
        (changed(data="text"), "not a signed"),
        (RecordDict(), "not a signed"),
    ]:
        with pytest.raises(ProtocolError, match=cause):
            seal.unwrap(5, content)


@pytest.mark.slow
def test_like_sites_need_no_axes_in_the_study_file(deploy, no_axes, sites):
    found = deploy(no_axes).run()
    expected = FCNCP(3, 2, n_init=1, max_iter=2, tol=0, random_state=0).fit(sites)
    assert found.measure_.get_params() == expected.measure_.get_params()
    np.testing.assert_allclose(
        found.shared_["time"], expected.shared_["time"], atol=1e-6
    )


@pytest.mark.slow
def test_unlike_sites_are_told_the_lines_to_add(deploy, study_file, no_axes, sites):
    sites["turku"] = [epochs.crop(tmax=0.35) for epochs in sites["turku"]]
    grid = deploy(no_axes)
    with (
        catch_logging("warning") as log,
        pytest.raises(ValueError, match="oslo") as error,
    ):
        grid.run()
    lines = str(error.value).split("\n\n")[1]
    assert lines in log.getvalue()  # the site's
    assert not any(
        "Candidates" in str(read_audit(f).to_dict()) for f in grid.nodes.values()
    )
    table = read_study(study_file((no_axes[0], lines))).method.measure
    assert (
        table.build().get_params()
        == site_tensors(ITPC(debias=True), sites)[0].get_params()
    )
