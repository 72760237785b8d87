"""A method that the core knows nothing of runs with the same kits, policy and log."""

import sys
from types import SimpleNamespace

import pytest

from mne_fcncp.messaging.message_set import MessageSet
from mne_fcncp.messaging.policy import Disclosure
from mne_fcncp.messaging.protocol import Message
from mne_fcncp.study import check_site, init_study, join, read_audit
from mne_fcncp.study.methods.base import METHODS, Method, Prepared, Table

TOTALS = Disclosure(extras=frozenset(["totals"]))


class Ask(Message):
    power: int


class Total(Message):
    value: float


class Adder:
    """Both the leader and the participant of a sum across sites."""

    def __init__(self, **state):
        self.set_state({"step": 0, "total": 0.0, **state})

    def requests(self):
        return {} if self.step else dict.fromkeys(self.sites, Ask(power=self.power))

    def check(self, site, reply):
        pass

    def advance(self, replies):
        self.step, self.total = 1, sum(reply.value for reply in replies.values())

    def handle(self, request):
        self.total = sum(value**request.power for value in self.values)
        return Total(value=self.total)

    def get_state(self):
        return dict(vars(self))

    def set_state(self, state):
        vars(self).update(state)


class SumTable(Table):
    power: int


class SumMethod(Method):
    message_set = MessageSet((Ask,), (Total,), Total, lambda request, reply: TOTALS)
    outputs = ("total.txt",)

    sum: SumTable

    def disclosure(self):
        return TOTALS

    def lead(self, sites):
        return Adder(sites=sites, power=self.sum.power)

    def prepare(self, site, subjects, n_jobs):
        return Prepared(Adder(values=subjects), 3, {"the data": subjects}, "3 numbers")

    def preview(self, participant):
        return [(Total(value=0.0), "once")]

    def result(self, *, leader=None, participant=None):
        return (leader or participant).total

    def write(self, result, folder):
        (folder / "total.txt").write_text(str(result))


def test_another_method_runs_over_the_same_stack(
    tmp_path, free_port, run_study, edit, monkeypatch
):
    monkeypatch.setitem(sys.modules, "summing", SimpleNamespace(method=SumMethod))
    monkeypatch.setitem(METHODS, "sum", "summing:method")
    text = (
        f'name = "sum"\nsites = ["a", "b"]\nnetwork.port = {free_port}\nsum.power = 2'
    )
    (tmp_path / "study.toml").write_text(text)
    kits = init_study(tmp_path / "study.toml", tmp_path / "kits")
    sites = {"a": [1.0, 2.0, 3.0], "b": [4.0, 5.0, 6.0]}
    with pytest.raises(ValueError, match=r"add \['totals'\] to 'allow'"):
        check_site(kits["a"], sites["a"])
    for kit in kits.values():
        edit(kit / "policy.toml", "allow = []", 'allow = ["totals"]')
    assert "Total, once" in check_site(kits["a"], sites["a"])
    totals = run_study(tmp_path / "kits", sites, tmp_path)
    assert totals == {"a": 14, "b": 77, "coordinator": 91}
    log = read_audit(tmp_path / "a")
    assert list(log["extras"]) == [[], ["totals"]]
    assert set(log["study"]) == {"sum"}
    assert log["recipient"][0].endswith(f"at 127.0.0.1, port {free_port}")


def test_too_few_sites_are_refused_before_any_data_are_read(kits, edit, tmp_path):
    edit(kits / "oslo/policy.toml", "min_sites = 2", "min_sites = 3")
    with pytest.raises(ValueError, match=r"has 2 sites.*at least 3.*min_sites"):
        join(kits / "oslo", ["absent-epo.fif"], tmp_path / "out")
