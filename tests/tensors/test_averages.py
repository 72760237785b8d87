import h5io
import numpy as np
import pytest
from mne.time_frequency import AverageTFRArray
from numpy.testing import assert_array_equal

from mne_fcncp import ITPC, Power

OPTIONS = {"method": "morlet", "freqs": [8, 12], "n_cycles": 3}


@pytest.fixture
def epochs(make_epochs):
    """Epochs whose power lies between 0 and 1, as after a surface Laplacian."""
    return make_epochs(event_id={"go": 1}).apply_function(lambda x: 5e3 * x)


def bare(tfr, **options):
    return AverageTFRArray(tfr.info, tfr.data, tfr.times, tfr.freqs, nave=12, **options)


def test_power_between_0_and_1_is_not_itc(epochs, tmp_path):
    power = epochs.compute_tfr(**OPTIONS, average=True)
    assert 1e-4 < power.data.max() < 1
    power.save(tmp_path / "s-tfr.h5")
    for subject in [
        power,
        tmp_path / "s-tfr.h5",
        epochs.compute_tfr(**OPTIONS).average(),
        epochs.average().compute_tfr(**OPTIONS),
        epochs.compute_tfr("stockwell", (8, 12), average=True),
        bare(power, method="morlet-power"),
    ]:
        with pytest.raises(ValueError, match=r"Subject .*says that it is power"):
            ITPC().fit([subject])
        Power().fit([subject])


def test_itc_from_an_old_version_of_mne_is_not_power(epochs, tmp_path):
    itc = epochs.compute_tfr(**OPTIONS, average=True, return_itc=True)[1]
    fields = {"times": itc.times, "freqs": itc.freqs, "data": itc.data, "nave": 12}
    fields |= {"info": dict(itc.info), "comment": None, "method": "morlet-itc"}
    path = tmp_path / "old-tfr.h5"
    h5io.write_hdf5(path, [(0, fields)], title="mnepython", slash="replace")
    for subject in (itc, path, bare(itc, comment="left ITC")):
        assert_array_equal(ITPC().fit_transform([subject])[0, 0], itc.data)
        with pytest.raises(ValueError, match="holds ITC, not power"):
            Power().fit([subject])


@pytest.mark.parametrize(("measure", "word"), [(ITPC, "itc"), (Power, "power")])
def test_an_average_that_does_not_say_what_it_is_warns(epochs, measure, word):
    def consistency(values):
        return abs(np.mean(values / abs(values), axis=0))

    own = epochs.compute_tfr(**OPTIONS, output="complex").average(consistency)
    for subject in (own, bare(own, comment="power grip")):
        with pytest.warns(RuntimeWarning, match=f'Subject 1: .*method="{word}"'):
            measure().fit([subject])
    measure().fit([bare(own, method=word)])
    Power().fit([bare(own * 1e-10)])  # too small for ITC


def test_averaged_tfrs_of_unequal_trial_counts_share_a_condition(make_epochs):
    subjects = [make_epochs(n, n).compute_tfr(**OPTIONS).average() for n in (8, 10)]
    assert Power().fit(subjects).conditions_ == ["all"]
