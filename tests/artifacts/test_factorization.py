import numpy as np

from mne_fcncp.artifacts.factorization import Solver


def test_tucker_follows_spectra_that_change_over_time():
    rng = np.random.default_rng(0)
    core = rng.random((3, 3, 3)) ** 4
    factors = [rng.random((3, size)) ** 4 for size in (12, 10, 60)]
    tensor = np.einsum("abc,ai,bj,ck->ijk", core, *factors)
    solver = Solver(max_iter=1000, tol=1e-5, seed=0)
    start = solver.cp(tensor, 3)
    errors = []
    for model in (start, solver.tucker(tensor, start)):
        fitted = np.tensordot(model.channel, model.activity(slice(None)), (0, 0))
        errors.append(np.linalg.norm(tensor - fitted) / np.linalg.norm(tensor))
    assert errors[1] < errors[0] / 3
