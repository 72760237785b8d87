"""Setting a study up for Flower: each site's folder, and the app's."""

import json
import shlex
from collections.abc import Sequence
from pathlib import Path

from mne.utils import logger, verbose

from mne_fcncp import __version__
from mne_fcncp.storage import PathLike, publish, writing
from mne_fcncp.study.flower.store import StoredSite, write_site
from mne_fcncp.study.kits.reading import STUDY_FILE, Kit, policy_path, read_kit
from mne_fcncp.study.methods.decomposition import DecompositionMethod
from mne_fcncp.study.run_folder import (
    claim_folder,
    discard_checkpoint,
    report_finished_site,
)
from mne_fcncp.study.running import open_site
from mne_fcncp.study.sessions import SiteSession
from mne_fcncp.tensors.delay import check_delay

# The key of a SuperNode's configuration that names its site's folder.
NODE_KEY = "fcncp-site"

_HEADING = "# A Flower app, written by 'mne-fcncp flower app'.\n"
_APP = """\
# It holds no code and no key: every machine runs its own installed mne-fcncp.
[project]
name = "mne-fcncp-study"
version = "{version}"
description = "A study of mne-fcncp"
license = "BSD-3-Clause"
dependencies = []

[tool.flwr.app]
publisher = "mne-fcncp"

[tool.flwr.app.components]
serverapp = "mne_fcncp.study.flower_apps:server"
clientapp = "mne_fcncp.study.flower_apps:client"

# The paths are those on the SuperLink's machine. The sites can read this table.
[tool.flwr.app.config]
kit = {kit}
results = {results}
restart = false
"""


@verbose
def prepare_site(
    kit: PathLike,
    subjects: Sequence | PathLike,
    out: PathLike,
    *,
    participants: PathLike | None = None,
    policy: PathLike | None = None,
    delay: float = 0.0,
    restart: bool = False,
    n_jobs: int | None = None,
    verbose: bool | str | int | None = None,
) -> Path:
    """Compute a site's tensor, and store it for the site's SuperNode. Nothing is sent.

    Parameters
    ----------
    kit : path-like
        The site's kit. It is read for every message, so it must stay where it is.
    subjects : list | path-like
        One entry per subject, as for :func:`mne_fcncp.study.join`.
    out : path-like
        The folder for the tensor, the checkpoint, the audit log and the results.
    participants : path-like | None
        The site's ``participants.tsv``, for the study's tests. None is the one found
        with the subjects' files.
    policy : path-like | None
        The site's policy file, read for every message. None is ``policy.toml`` in
        the kit.
    delay : float
        By how many seconds the site's stimuli follow their triggers, to correct that.
    restart : bool
        Discard the run in ``out`` and begin anew. The audit log is kept.
    n_jobs : int | None
        The number of jobs that work in parallel, now and during the run.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    folder : pathlib.Path
        The value of ``fcncp-site`` in the SuperNode's ``--node-config``.
    """
    own, rules, subjects = open_site(kit, subjects, policy, participants)
    study, method = own.study, method_of(own).with_delay(check_delay(delay))
    policy = policy_path(kit, policy)
    option = _node_option(_absolute(out))
    with claim_folder(_absolute(out), study, restart) as folder:
        measured = method.measure_site(own.site, subjects, n_jobs)
        prepared = method.prepare_measured(own.site, measured, rules, n_jobs)
        logger.info(f"Site {own.site!r} has {prepared.description}.")
        if restart:
            discard_checkpoint(folder)
        # Refuses data other than a begun run's, before they replace the stored ones.
        session = SiteSession(own, rules, prepared, folder, transport="flower")
        paths = _absolute(own.folder), _absolute(policy)
        write_site(folder, StoredSite(measured, study.digest, *paths, n_jobs))
        if session.guard.finished:
            report_finished_site(folder)
            session.conclude()
        else:
            logger.info(f"Start flower-supernode with: --node-config {option}")
    return folder


@verbose
def write_app(
    kit: PathLike,
    out: PathLike,
    *,
    results: PathLike | None = None,
    verbose: bool | str | int | None = None,
) -> Path:
    """Write the folder that ``flwr run`` takes, on the SuperLink's machine.

    Parameters
    ----------
    kit : path-like
        The coordinator's kit. It must stay where it is.
    out : path-like
        A new or empty folder, or one that this function wrote before.
    results : path-like | None
        The folder for the checkpoint and the results. None is ``results`` in the kit.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    app : pathlib.Path
        The app's folder.
    """
    own = read_kit(kit, "coordinator")
    advice = method_of(own).flower_advice()
    folder = _absolute(out)
    results = _absolute(own.folder / "results" if results is None else results)
    path = folder / "pyproject.toml"
    ours = path.is_file() and path.read_bytes().startswith(_HEADING.strip().encode())
    if not ours and folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise FileExistsError(
            f"{folder} exists and is not an empty folder. Choose another: Flower sends "
            "the files in an app's folder to every node."
        )
    if results.is_relative_to(folder):
        raise ValueError(
            f"The results would be in {folder}, whose files Flower sends to every "
            "node. Choose another folder for one of the two."
        )
    text = _HEADING + _APP.format(
        version=__version__,
        kit=_quoted(_absolute(own.folder)),
        results=_quoted(results),
    )
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    publish(path, text.encode())
    if advice:
        logger.warning(advice)
    logger.info(
        f"Start the study with: flwr run {shlex.quote(str(folder))} SUPERLINK --stream"
    )
    return folder


def method_of(kit: Kit) -> DecompositionMethod:
    """Return the study's method, or raise `ValueError` if Flower cannot run it."""
    if not isinstance(kit.study.method, DecompositionMethod):
        raise ValueError(
            f"{kit.folder / STUDY_FILE} has no [model] or [joint] table, and only such "
            "studies run on Flower. Use 'mne-fcncp serve' and 'mne-fcncp join'."
        )
    return kit.study.method


def _absolute(path: PathLike) -> Path:
    return Path(path).expanduser().resolve()


def _quoted(path: Path) -> str:
    """Return ``path`` as a TOML string."""
    return json.dumps(str(path), ensure_ascii=False)


def _node_option(folder: Path) -> str:
    """Return the argument of ``--node-config``, as typed in a POSIX shell."""
    # Flower ends the value at the first quotation mark, even an escaped one.
    value = _quoted(folder)[1:-1].replace('\\"', "\\u0022")
    return shlex.quote(f'{NODE_KEY}="{value}"')
