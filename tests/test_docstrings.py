from numpydoc.docscrape import ClassDoc

from mne_fcncp import FCNCP, NCP, JointNCP
from mne_fcncp.inputs.estimator import TakesRecordings


def entries(cls, section):
    return {entry.name: " ".join(entry.desc) for entry in ClassDoc(cls)[section]}


def test_an_estimators_own_words_come_before_those_of_its_base():
    assert "sweep" in entries(NCP, "Parameters")["tol"]
    assert "two rounds" in entries(FCNCP, "Parameters")["tol"]


def test_attributes_come_from_an_estimators_own_bases_alone():
    assert {"presence_", "record_", "seed_"} <= entries(JointNCP, "Attributes").keys()
    assert "record_" not in entries(NCP, "Attributes")


def test_a_stale_entry_stays_for_the_comparison_with_the_signature_to_find():
    text = "Summary.\n\nParameters\n----------\nold : int\n    Gone.\n"

    def derive(module):
        members = {"__init__": lambda self, verbose=None: None, "__module__": module}
        return type("Derived", (TakesRecordings,), members | {"__doc__": text})

    assert list(entries(derive("mne_fcncp.new"), "Parameters")) == ["verbose", "old"]
    assert derive("a_users_module").__doc__ == text
