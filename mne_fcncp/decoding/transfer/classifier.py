"""The scikit-learn estimator of federated transfer learning."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils import Tags, TransformerTags
from sklearn.utils.validation import check_is_fitted

from mne_fcncp.decoding.base import Decoder
from mne_fcncp.decoding.transfer.coordinator import TransferCoordinator
from mne_fcncp.decoding.transfer.covariances import Preparation, SiteData, prepare_site
from mne_fcncp.decoding.transfer.network import Network
from mne_fcncp.decoding.transfer.settings import TransferSettings
from mne_fcncp.decoding.transfer.site import TransferSite
from mne_fcncp.decoding.transfer.sites_input import (
    ONLY_SITE,
    Part,
    gather,
    label_sites,
    split_by_site,
    where,
)
from mne_fcncp.decoding.trials import encode_labels
from mne_fcncp.inputs.channels import channel_keys
from mne_fcncp.inputs.parameters import check_choice
from mne_fcncp.inputs.subjects import blame
from mne_fcncp.messaging.local_run import check_transport, run_locally
from mne_fcncp.progress import log_level, progress_bar, warn


class FederatedTransferClassifier(Decoder):
    """Classify trial covariances at several sites, which share one layer.

    Each site reduces its matrices to a common space by its own orthonormal maps, so
    caps may differ. Their logarithms enter a classifier layer that is averaged across
    sites, while a class-wise maximum mean discrepancy (MMD) aligns the sites (Ju et
    al. 2020). Only that layer and a summary of each class leave a site.

    Parameters
    ----------
    dims : tuple of int
        The matrices' size after each reduction; the last is the common space's. A
        site skips the layers that are larger than its number of channels.
    setting : "adaptive" | "specific"
        Whether the sites learn together (subject-adaptive), or each trains the same
        network alone and sends nothing (subject-specific).
    band : tuple of float | None
        The pass band in Hz of a zero-phase Butterworth filter. It needs ``Epochs``.
    window : tuple of float | None
        The start and end in seconds of what is kept after filtering. It needs
        ``Epochs``.
    mmd_weight : float
        The weight of the squared MMD against the cross-entropy. 0 switches it off.
    stiffness : float
        How firmly a site's maps are held to their start, a set of scalp regions. Its
        effect falls as the site's trials grow in number.
    alpha : float
        The L2 penalty on the shared layer. Its effect falls as all sites' trials grow
        in number.
    n_rounds : int
        The number of times that the shared layer is averaged.
    local_steps : int
        Gradient steps at each site in a round, each on all of its trials.
    learning_rate : float
        The step size for the maps.
    transport : "in_process" | "socket"
        ``"socket"`` rehearses the study with a process for each site, over mutual
        TLS on this machine. The result is the same.
    random_state : int | numpy.random.Generator | numpy.random.RandomState | None
        The seed of the MMD's random features.

    Attributes
    ----------
    sites_ : list of str
        The sites whose trials this model can classify.
    maps_ : dict of str to list of ndarray
        Each site's reduction maps, shape (size before, size after). The first acts
        on whitened channels.
    shared_layer_ : ndarray, shape (n_classes, n_features + 1) | None
        The weights and, last, the bias. ``None`` in the specific setting.
    loss_curve_ : ndarray, shape (n_rounds + 1,) | None
        The training trials' cross-entropy at the start and after each round.
        ``None`` at a site of a study across machines.
    mmd_curve_ : ndarray, shape (n_rounds + 1,) | None
        Likewise, the squared MMD between a site and the others, averaged over sites
        and classes. ``None`` in the specific setting too.

    See Also
    --------
    TensorCNNClassifier : A classifier for one site.
    read_decoder : Opens a saved one.

    Examples
    --------
    Two sites train on 20 trials each, and one classifies 20 more:

    >>> from mne_fcncp.decoding import FederatedTransferClassifier, simulate_imagery
    >>> sites = simulate_imagery(2, [20, 40], effect=0.9, random_state=0)
    >>> new, sites["site_2"] = sites["site_2"][20:], sites["site_2"][:20]
    >>> model = FederatedTransferClassifier((8,), band=(7, 35), random_state=0)
    >>> model.fit(sites).score(new, sites="site_2") > 0.7
    True
    """

    # With metadata routing on, scikit-learn splits and passes ``sites`` unasked.
    __metadata_request__fit: ClassVar = {"sites": True}
    __metadata_request__predict: ClassVar = {"sites": True}
    __metadata_request__predict_proba: ClassVar = {"sites": True}
    __metadata_request__transform: ClassVar = {"sites": True}
    __metadata_request__score: ClassVar = {"sites": True}

    def __init__(
        self,
        dims: Any = (24,),
        *,
        setting: str = "adaptive",
        band: Any = None,
        window: Any = None,
        picks: Any = None,
        mmd_weight: float = 3.0,
        stiffness: float = 3.0,
        alpha: float = 10.0,
        n_rounds: int = 25,
        local_steps: int = 2,
        learning_rate: float = 0.3,
        transport: str = "in_process",
        random_state: Any = None,
        verbose: bool | str | int | None = None,
    ) -> None:
        self.dims = dims
        self.setting = setting
        self.band = band
        self.window = window
        self.picks = picks
        self.mmd_weight = mmd_weight
        self.stiffness = stiffness
        self.alpha = alpha
        self.n_rounds = n_rounds
        self.local_steps = local_steps
        self.learning_rate = learning_rate
        self.transport = transport
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags = TransformerTags()
        return tags

    def fit(self, X: Any, y: Any = None, sites: Any = None) -> Self:
        """Train every site's network.

        Parameters
        ----------
        X : dict | mne.Epochs | array, shape (n_trials, n_channels, n_times)
            A dict of site -> ``Epochs`` or array, or all trials together.
        y : dict | array, shape (n_trials,) | None
            The classes, arranged as ``X``. ``None`` takes the names in the epochs'
            ``event_id``. Every site needs three trials of every class.
        sites : array, shape (n_trials,) | str | None
            Each trial's site, or the site of all, unless ``X`` is a dict. ``None``
            stands for one site, named ``"local"``.

        Returns
        -------
        self : FederatedTransferClassifier
            The fitted classifier.
        """
        settings = TransferSettings.from_parameters(self.get_params())
        check_transport(self.transport)
        check_choice(self.setting, "setting", ("adaptive", "specific"))
        parts = split_by_site(X, sites, ONLY_SITE)
        labelled = label_sites(parts, y, isinstance(X, Mapping))
        classes = _common_classes({site: own for site, (_, own) in labelled.items()})
        data = {}
        for site, (trials, labels) in labelled.items():
            with blame(where(site)):
                data[site] = prepare_site(
                    trials, labels, classes, settings, self.picks, where(site)
                )
        shared: tuple[Any, Any, Any]  # the layer, and the curves of loss and MMD
        with log_level(self.verbose):
            if self.setting == "adaptive":
                _warn_if_unlocated(data)
                leader, networks = _train(data, settings, self.transport)
                shared = leader.layer, leader.loss, leader.mmd
            else:
                runs = [
                    _train({s: own}, settings, "in_process") for s, own in data.items()
                ]
                networks = {s: net for _, own in runs for s, net in own.items()}
                counts = [len(own.targets) for own in data.values()]
                loss = np.average([leader.loss for leader, _ in runs], 0, counts)
                shared = None, loss, None
        trained = {site: (data[site].preparation, networks[site]) for site in data}
        return self._adopt(classes, settings.random_state, trained, *shared)

    def _adopt(
        self,
        classes: np.ndarray,
        seed: int,
        trained: Mapping[str, tuple[Preparation, Network]],
        layer: np.ndarray | None,
        loss: Any,
        mmd: Any,
    ) -> Self:
        self.classes_, self.seed_, self.sites_ = classes, seed, list(trained)
        self.preparations_ = {site: pair[0] for site, pair in trained.items()}
        self.networks_ = {site: pair[1] for site, pair in trained.items()}
        self.maps_ = {site: net.maps for site, net in self.networks_.items()}
        self.shared_layer_ = layer
        self.loss_curve_ = None if loss is None else np.array(loss)
        self.mmd_curve_ = None if mmd is None else np.array(mmd)
        return self

    def predict(self, X: Any, sites: Any = None) -> Any:
        """Predict the class of each trial.

        Parameters
        ----------
        X : dict | mne.Epochs | array, shape (n_trials, n_channels, n_times)
            Trials from fitted sites. Channels of ``Epochs`` are matched by name.
        sites : array, shape (n_trials,) | str | None
            As in :meth:`fit`. It may be left out if the model has one site.

        Returns
        -------
        labels : dict | ndarray, shape (n_trials,)
            Entries of ``classes_``, by site if ``X`` is a dict.
        """
        parts = self._split(X, sites)
        return gather(X, parts, self._through(parts, self._labels))

    def predict_proba(self, X: Any, sites: Any = None) -> Any:
        """Return the probability of each class.

        Parameters
        ----------
        X : dict | mne.Epochs | array, shape (n_trials, n_channels, n_times)
            As in :meth:`predict`.
        sites : array, shape (n_trials,) | str | None
            As in :meth:`predict`.

        Returns
        -------
        probabilities : dict | ndarray, shape (n_trials, n_classes)
            In the order of ``classes_``, taken to be equally common beforehand.
        """
        parts = self._split(X, sites)
        return gather(X, parts, self._through(parts, Network.probabilities))

    def transform(self, X: Any, sites: Any = None) -> Any:
        """Return the trials' tangent vectors in the common space.

        Parameters
        ----------
        X : dict | mne.Epochs | array, shape (n_trials, n_channels, n_times)
            As in :meth:`predict`.
        sites : array, shape (n_trials,) | str | None
            As in :meth:`predict`.

        Returns
        -------
        features : dict | ndarray, shape (n_trials, n_features)
            The shared layer's input. For a common size d, there are d (d + 1) / 2.
        """
        parts = self._split(X, sites)
        return gather(X, parts, self._through(parts, Network.features))

    def fit_transform(self, X: Any, y: Any = None, sites: Any = None) -> Any:
        """Train every site's network, and return the trials' tangent vectors.

        Parameters
        ----------
        X : dict | mne.Epochs | array, shape (n_trials, n_channels, n_times)
            As in :meth:`fit`.
        y : dict | array, shape (n_trials,) | None
            As in :meth:`fit`.
        sites : array, shape (n_trials,) | str | None
            As in :meth:`fit`.

        Returns
        -------
        features : dict | ndarray, shape (n_trials, n_features)
            As in :meth:`transform`.
        """
        return self.fit(X, y, sites).transform(X, sites)

    def score(
        self, X: Any, y: Any = None, sample_weight: Any = None, sites: Any = None
    ) -> float:
        """Return the fraction of all trials that are classified correctly.

        Parameters
        ----------
        X : dict | mne.Epochs | array, shape (n_trials, n_channels, n_times)
            As in :meth:`predict`.
        y : dict | array, shape (n_trials,) | None
            As in :meth:`fit`.
        sample_weight : array, shape (n_trials,) | None
            The weight of each trial; for a dict, one site's after another's.
        sites : array, shape (n_trials,) | str | None
            As in :meth:`predict`.

        Returns
        -------
        accuracy : float
            From 0 to 1.
        """
        parts = self._split(X, sites)
        labelled = label_sites(parts, y, isinstance(X, Mapping))
        truth = gather(None, parts, {site: own for site, (_, own) in labelled.items()})
        predicted = gather(None, parts, self._through(parts, self._labels))
        return self._accuracy(truth, predicted, sample_weight)

    def _split(self, X: Any, sites: Any) -> dict[str, Part]:
        check_is_fitted(self)
        if not self.sites_:
            raise ValueError(
                "This is a coordinator's model, which has the shared layer and no "
                "site's maps. Classify with the model that a site got."
            )
        only = self.sites_[0] if len(self.sites_) == 1 else None
        parts = split_by_site(X, sites, only)
        if unknown := [site for site in parts if site not in self.sites_]:
            raise ValueError(
                f"The sites {unknown} are not among the fitted {self.sites_}. A site "
                "needs maps of its own: fit with some labelled trials from it."
            )
        return parts

    def _through(
        self, parts: Mapping[str, Part], apply: Callable[[Network, np.ndarray], Any]
    ) -> dict[str, np.ndarray]:
        values = {}
        for site, part in parts.items():
            with blame(where(site)):
                matrices = self.preparations_[site].matrices(part.data)
            values[site] = apply(self.networks_[site], matrices)
        return values

    def _labels(self, network: Network, matrices: np.ndarray) -> np.ndarray:
        return self.classes_[network.probabilities(matrices).argmax(axis=1)]


def _common_classes(labels: Mapping[str, np.ndarray]) -> np.ndarray:
    if len({own.dtype.kind in "US" for own in labels.values()}) > 1:
        found = {site: np.unique(own).tolist() for site, own in labels.items()}
        raise ValueError(f"The sites' classes are {found}. Label them alike.")
    return encode_labels(np.concatenate(list(labels.values())))[0]


def _warn_if_unlocated(data: Mapping[str, SiteData]) -> None:
    unlocated = [site for site, own in data.items() if not own.located]
    layouts = [own.preparation.layout for own in data.values()]
    caps = {
        tuple(channel_keys(one.info.ch_names) if one.info else one.channels)
        for one in layouts
    }
    if unlocated and len(caps) > 1:
        warn(
            f"The sites have different channels, and {unlocated} have no sensor "
            "positions, so little may transfer. Pass Epochs with a montage."
        )


def _train(
    data: Mapping[str, SiteData], settings: TransferSettings, transport: str
) -> tuple[TransferCoordinator, dict[str, Network]]:
    """Run a study of these sites on this machine."""
    if len(data) == 1:
        settings = settings.model_copy(update={"mmd_weight": 0.0})
    sites = {
        name: TransferSite(own.matrices, own.targets, own.starts, settings)
        for name, own in data.items()
    }
    n_classes = int(next(iter(data.values())).targets.max()) + 1
    leader = TransferCoordinator(settings, list(sites), n_classes)
    with progress_bar("Training", "round", settings.n_rounds + 2) as bar:
        run_locally(
            leader,
            sites,
            transport,
            bar.update,
            message_set=f"{__package__}.messages:TRANSFER_MESSAGES",
            build=f"{__package__}.site:build_site",
        )
    return leader, {name: site.network() for name, site in sites.items()}
