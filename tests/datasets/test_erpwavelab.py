import hashlib
import shutil
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

from mne_fcncp.datasets import fetch_erpwavelab, read_erpwavelab
from mne_fcncp.tensors import tensor_info

FIELDS = ["labels", "X", "Y", "Z", "theta", "radius"]
CHANNELS = [
    ("Fpz", 85.0, 0.0, 0.0, 0.0, 0.5),
    ("T7", 0.0, 85.0, 0.0, -90.0, 0.5),
    ("Cz", 0.0, 0.0, 85.0, 0.0, 0.0),
    ("EOG", *[np.empty((0, 0))] * 5),
]
ITPCS = np.random.default_rng(0).random((2, 2, 4, 3, 5))


def chanlocs(channels=CHANNELS, fields=FIELDS):
    rows = [tuple(row[FIELDS.index(field)] for field in fields) for row in channels]
    return np.array(rows, [(field, object) for field in fields])


def write(path, itpc, **changes):
    content = {"WT": itpc * np.exp(2j), "Fa": [15, 16, 17], "tim": np.arange(5) * 4.88}
    savemat(path, content | {"chanlocs": chanlocs(), "nepoch": 360} | changes)


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "study" / "set 2").mkdir(parents=True)
    for s, c in np.ndindex(2, 2):
        write(folder / f"{'LR'[c]}_s{s}.mat", ITPCS[s, c])
    (folder / "._L_s0.mat").write_bytes(b"\0\5\26\7")
    return folder


def test_a_folder_becomes_a_tensor(folder):
    shuffled = [(name.upper(), *rest) for name, *rest in CHANNELS[::-1]]
    write(folder / "R_s1.mat", 0, WT=ITPCS[1, 1, ::-1], chanlocs=chanlocs(shuffled))
    tensor = read_erpwavelab(folder.parent)
    assert tensor.dims == ("subject", "condition", "channel", "frequency", "time")
    assert_allclose(tensor, ITPCS)
    assert_allclose(tensor.time, np.arange(5) * 0.00488)
    assert tensor.condition.values.tolist() == ["left", "right"]
    assert (tensor.n_trials == 360).all()
    assert tensor.identical(read_erpwavelab(sorted(folder.glob("[LR]*"), reverse=True)))


@pytest.mark.parametrize("fields", [FIELDS, ["labels", "theta", "radius"]])
def test_positions_are_in_mne_head_coordinates(tmp_path, fields):
    write(tmp_path / "a.mat", ITPCS[0, 0], chanlocs=chanlocs(fields=fields))
    info = tensor_info(read_erpwavelab({"rest": tmp_path / "a.mat"}))
    points = np.array([channel["loc"][:3] for channel in info["chs"]]) / 0.095
    assert_allclose(points, [[0, 1, 0], [-1, 0, 0], [0, 0, 1], [np.nan] * 3], atol=1e-6)


@pytest.mark.parametrize("channels", [CHANNELS[:1], CHANNELS[3:]])
@pytest.mark.parametrize("fields", [FIELDS, ["labels"]])
def test_one_channel_with_or_without_a_position(tmp_path, channels, fields):
    write(tmp_path / "L.mat", ITPCS[0, 0, :1], chanlocs=chanlocs(channels, fields))
    assert_allclose(read_erpwavelab(tmp_path), ITPCS[:1, :1, :1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Fa": [15, 16, 18]}, r"\[15, 16, 18\] Hz.*\[15, 16, 17\] Hz"),
        ({"WT": np.zeros((4, 3, 5, 9))}, "not single trials"),
        ({"WT": 40 * ITPCS[0, 0]}, "not an ITPC"),
        ({"WT": np.nan * ITPCS[0, 0]}, "without NaN"),
        ({"chanlocs": chanlocs([*CHANNELS[:3], ("Oz", *CHANNELS[0][1:])])}, "differ"),
    ],
)
def test_an_odd_file_is_refused_by_name(folder, changes, message):
    write(folder / "R_s1.mat", ITPCS[0, 0], **changes)
    with pytest.raises(ValueError, match=f"R_s1.mat.*{message}"):
        read_erpwavelab(folder)


def test_an_incomplete_folder_is_refused(folder):
    savemat(folder / "R_s1.mat", {"Fa": 1})
    with pytest.raises(ValueError, match="lacks WT, chanlocs, tim"):
        read_erpwavelab(folder)
    (folder / "R_s1.mat").unlink()
    with pytest.raises(ValueError, match="'left': 2, 'right': 1"):
        read_erpwavelab(folder)
    (folder / "notes.mat").touch()
    with pytest.raises(ValueError, match="neither L nor R"):
        read_erpwavelab(folder)


@pytest.fixture
def server(folder, tmp_path, monkeypatch):
    """The address of a local server of the zipped folder and of a web page."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    shutil.make_archive(tmp_path / "set", "zip", folder.parent)
    (tmp_path / "page.html").write_text("<p>Moved</p>")
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with HTTPServer(("127.0.0.1", 0), handler) as httpd:
        thread = threading.Thread(target=httpd.serve_forever, args=(0.01,))
        thread.start()
        yield f"http://127.0.0.1:{httpd.server_port}"
        httpd.shutdown()
        thread.join()


def test_the_archive_is_fetched_once(server, tmp_path):
    digest = hashlib.sha256((tmp_path / "set.zip").read_bytes()).hexdigest()
    options = {"url": f"{server}/set.zip", "known_hash": f"sha256:{digest}"}
    fetched = fetch_erpwavelab(tmp_path / "cache", **options)
    (tmp_path / "set.zip").unlink()
    assert fetch_erpwavelab(tmp_path / "cache", **options) == fetched
    assert_allclose(read_erpwavelab(fetched), ITPCS)


def test_a_failed_download_does_not_block_the_next(server, tmp_path):
    fetch = partial(fetch_erpwavelab, tmp_path / "cache")
    with pytest.raises(OSError, match=r"404.*Pass another `url`"):
        fetch(url=f"{server}/gone.zip")
    with pytest.raises(ValueError, match="not a complete zip"):
        fetch(url=f"{server}/page.html")
    with pytest.raises(ValueError, match="does not match"):
        fetch(url=f"{server}/set.zip", known_hash="sha256:" + "0" * 64)
    assert_allclose(read_erpwavelab(fetch(url=f"{server}/set.zip")), ITPCS)
