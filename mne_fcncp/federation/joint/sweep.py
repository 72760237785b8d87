"""A site's side of the coordinator's sweeps: its loadings, and its gradients."""

import numpy as np

from mne_fcncp.federation.joint import messages as m
from mne_fcncp.federation.joint.caps import roughness
from mne_fcncp.federation.joint.loadings import update_loadings
from mne_fcncp.messaging.protocol import ProtocolError
from mne_fcncp.messaging.sums import Terms
from mne_fcncp.solvers.model import Matrix, Model, Stack, gram_of, hadamard
from mne_fcncp.solvers.products import Products, Tensor

# Passes over the loadings: from those of the last sweep, and from zero.
_N_PASSES, _N_FRESH_PASSES = 3, 10
_SMOOTHING = 0.2
# A component is faint at a site with less than this of what the site's size would give.
_FAINT = 0.1


class Sweeper:
    """Answers `Step`. ``loadings``, (n_models, rank, n_rows), is all of its state."""

    def __init__(self, arrangement: m.Arrange, site: str) -> None:
        self._places = [np.array(places) for places in arrangement.rows[site]]
        channels = self._places[0]
        own = set(channels[channels >= 0].tolist())
        # Whether this site has a channel in the exchange that another one lacks.
        self._has_rare = any(own - set(rows[0]) for rows in arrangement.rows.values())
        self._excess = _excess(arrangement.layout, channels)
        self.loadings = np.empty(0)
        # The products of the present sweep, which read the factors anew for each mode.
        self._factors: list[Stack] = []
        self._products: Products | None = None

    def step(
        self, request: m.Step, profiles: list[Stack], tensor: Tensor, energy: np.ndarray
    ) -> Terms:
        """Return the terms of one mode. ``profiles`` are on the site's own axes."""
        mode, shape = request.mode, (*profiles[0].shape[:2], tensor.shape[0])
        fresh = request.fresh and not mode
        follows = fresh or self.loadings.shape == shape
        alike = request.energies.shape == request.smoothed.shape == shape[:2]
        alike &= request.directions.shape == shape[:2]
        alike &= request.guard.shape == (*shape[:2], shape[1])
        if mode >= len(profiles) or not alike or not follows:
            raise ProtocolError("The step does not follow from the last one.")
        smoothed = request.smoothed[..., None]
        rough = smoothed * (request.profiles[0] @ self._excess.T)
        grams = [gram_of(profile) for profile in profiles]
        grams[0] += gram_of(rough)
        self._factors[:] = np.zeros(shape) if fresh else self.loadings, *profiles
        if not mode or self._products is None:
            self._products = tensor.products(self._factors, request.data == "exact")
        if not mode:
            n_passes = _N_FRESH_PASSES if fresh else _N_PASSES
            inputs = self._product(tensor, 0), hadamard(grams) * request.guard
            self.loadings = self._factors[0] = update_loadings(
                self._factors[0], *inputs, request.directions, n_passes
            )

        share = (tensor.norm / request.norm) ** 2  # the solver's tensor has unit norm
        product, own = share * self._product(tensor, 1 + mode), profiles[mode]
        overlaps = share * gram_of(self.loadings)
        gram = overlaps * hadamard(grams, skip=mode)
        gradient = product - gram @ own
        sent, places = np.zeros(request.profiles[mode].shape), self._places[mode]
        if not mode:
            sent -= smoothed * (gram @ rough @ self._excess)
        sent[..., places[places >= 0]] += gradient[..., places >= 0]
        bounded, exact = {"gradient": sent, "gram": gram}, {}
        if mode == len(profiles) - 1:
            energy = energy / request.norm**2
            explained = (own * (product + gradient)).sum(axis=(1, 2))
            exact["loss"] = energy - explained - share * tensor.unobserved(self._model)
            energies = gram.diagonal(axis1=1, axis2=2) * np.vecdot(own, own)
            faint = energies < _FAINT * request.energies * energy[..., None]
            bounded["faint"] = 1.0 * faint * self._has_rare * (request.data == "rough")
            seen = np.sqrt(grams[0].diagonal(axis1=1, axis2=2))
            bounded["overlaps"] = overlaps * seen[..., None] * seen[:, None]
        return Terms(bounded=bounded, exact=exact)

    @property
    def _model(self) -> Model:
        return Model(np.ones(self._factors[0].shape[:2]), self._factors)

    def _product(self, tensor: Tensor, wanted: int) -> Stack:
        assert self._products is not None
        tensor.impute(self._model)
        return next(product for mode, product in self._products if mode == wanted)


def _excess(layout: m.Layout, channels: np.ndarray) -> Matrix:
    """Return what makes a penalty of a map's roughness at the channels not here.

    If only this site has a response, least squares would fill its map there with
    the other sites' noise. The penalty goes in the last sweeps, unless the
    component is faint at a site on which such channels depend.
    """
    has = np.isin(range(len(next(iter(layout.axes.values())))), channels)
    excess = roughness(layout.cap, has)
    largest = np.linalg.norm(excess, 2) if excess.size else 1
    return excess * min(_SMOOTHING**0.5, 0.7 / largest)  # or steps would overshoot
