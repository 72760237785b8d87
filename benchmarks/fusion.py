"""Time CoupledGenerator against Adam, the optimiser of Olsen et al. (2024).

The responses are simulated at that paper's size: 16 subjects, 70 EEG and 102 MEG
channels, 3 conditions of 180 samples, 5 components, a mixing matrix per subject and
modality. Adam follows the paper (rate 0.01, softplus or softmax parameters, its
stopping rule) but uses this package's closed-form gradients and its start.
"""

import argparse
import time

import numpy as np
from scipy.signal import butter, sosfiltfilt
from scipy.special import expit, softmax
from threadpoolctl import threadpool_limits

from mne_fcncp.fusion import CoupledGenerator
from mne_fcncp.fusion.objectives import principal_axes
from mne_fcncp.fusion.optimise import Settings, elastic_net, extreme_samples, solve
from mne_fcncp.fusion.problem import MODELS

N_SUBJECTS, N_CHANNELS, N_CONDITIONS, N_COMPONENTS = 16, (70, 102), 3, 5
N_BLOCKS = N_SUBJECTS * len(N_CHANNELS)
TIMES = np.arange(180) / 200 - 0.1
WINDOW = np.tile(TIMES >= 0, N_CONDITIONS)
LATENCIES = np.array([0.1, 0.17, 0.23, 0.3, 0.42, 0.55, 0.68])
WIDTHS = np.array([0.015, 0.018, 0.025, 0.04, 0.06, 0.07, 0.09])
DEFAULTS = CoupledGenerator()
RATE = 0.01


def simulate(seed):
    """Return blocks of seven jittered waves, with coloured noise of half their size."""
    rng = np.random.default_rng(seed)
    gains = 1 + 0.25 * rng.standard_normal((len(WIDTHS), N_CONDITIONS, 1))
    common = [rng.standard_normal((n, len(WIDTHS))) for n in N_CHANNELS]
    lowpass = butter(2, 20, fs=200, output="sos")
    blocks = []
    for _ in range(N_SUBJECTS):
        latencies = LATENCIES + 0.4 * WIDTHS * rng.standard_normal(len(WIDTHS))
        waves = np.exp(-0.5 * ((TIMES - latencies[:, None]) / WIDTHS[:, None]) ** 2)
        courses = (gains * waves[:, None]).reshape(len(WIDTHS), -1)
        for n, maps in zip(N_CHANNELS, common, strict=True):
            signal = (maps + 0.7 * rng.standard_normal(maps.shape)) @ courses
            spread = rng.standard_normal((n, n)) / np.arange(1, n + 1) ** 0.7
            noise = sosfiltfilt(lowpass, rng.standard_normal((n, N_CONDITIONS, 280)))
            noise = spread @ noise[..., 50:230].reshape(n, -1)
            block = signal / np.linalg.norm(signal) + noise / np.linalg.norm(noise) / 2
            blocks.append(block / np.linalg.norm(block) / np.sqrt(N_BLOCKS))
    return blocks


def softplus_problem(objective):
    """Return sparse PCA's start and loss, with G = softplus(a) - softplus(b)."""

    def evaluate(free):
        parts = np.logaddexp(0, free)
        loss, gradient = elastic_net(objective, parts, DEFAULTS.l1, DEFAULTS.l2)
        return loss, [gradient * expit(free)]

    axes = principal_axes(objective.generating, N_COMPONENTS)
    return [np.log(np.expm1(np.maximum([axes, -axes], 0) + 1e-3))], evaluate


def softmax_problem(objective, directional):
    """Return an archetypal model's start and loss; G and S are both learned."""

    def through_softmax(gradient, values, axis):
        return values * (gradient - np.sum(gradient * values, axis, keepdims=True))

    def evaluate(free_generator, free_mixing):
        generator, mixing = softmax(free_generator, 0), softmax(free_mixing, 1)
        sources = objective.sources(generator)
        grams, products = objective.moments(sources)
        targets, fitted, gain = products.swapaxes(1, 2), grams @ mixing, 1.0
        if directional:
            gain = (np.sum(targets * mixing, 1) / np.sum(fitted * mixing, 1))[:, None]
        loss, gradient = objective.error(
            sources, products, (gain * mixing).swapaxes(1, 2)
        )
        return loss, [
            through_softmax(gradient, generator, 0),
            through_softmax(2 * gain * (gain * fitted - targets), mixing, 1),
        ]

    # A softmax cannot be zero, so a tenth of each start's weight is spread evenly.
    generator = extreme_samples(objective, N_COMPONENTS)
    mixing = np.abs(objective.mixing(generator)).swapaxes(1, 2).copy()
    mixing /= np.maximum(mixing.sum(axis=1, keepdims=True), 1e-30)
    starts = 0.9 * generator + 0.1 / len(generator), 0.9 * mixing + 0.1 / N_COMPONENTS
    return [np.log(start) for start in starts], evaluate


def run_adam(model, blocks, max_iter):
    """Return the time and loss at every step, and whether the stopping rule was met."""
    start = time.process_time()
    objective = MODELS[model](blocks, WINDOW)
    if model == "sparse_pca":
        parameters, evaluate = softplus_problem(objective)
    else:
        parameters, evaluate = softmax_problem(objective, model == "directional")
    moments = [np.zeros((2, *parameter.shape)) for parameter in parameters]
    times, losses = [], []
    for step in range(1, max_iter + 1):
        loss, gradients = evaluate(*parameters)
        times.append(time.process_time() - start)
        losses.append(loss)
        if step >= 5:
            lowest, second = sorted(losses[-5:])[:2]
            if second - lowest < 1e-8 * lowest:
                return np.array(times), np.array(losses), True
        for parameter, gradient, (mean, square) in zip(
            parameters, gradients, moments, strict=True
        ):
            mean += 0.1 * (gradient - mean)
            square += 0.001 * (gradient**2 - square)
            # Epsilon is 1e-8 for blocks of unit norm, and shrinks with the loss here.
            size = np.sqrt(square / (1 - 0.999**step)) + 1e-8 / N_BLOCKS
            parameter -= RATE / (1 - 0.9**step) * mean / size
    return np.array(times), np.array(losses), False


def run_ours(model, blocks):
    """Return the time and loss at every evaluation of the final problem."""
    start = time.process_time()
    calls = []

    class Watched(MODELS[model]):
        def __call__(self, generator):
            loss, gradient = super().__call__(generator)
            total = loss
            if model == "sparse_pca":  # the final penalties, at every annealing stage
                total += DEFAULTS.l1 * np.abs(generator).sum()
                total += DEFAULTS.l2 * np.sum(generator**2)
            calls.append((time.process_time() - start, total))
            return loss, gradient

    chosen = {"n_components": N_COMPONENTS, "random_state": 0}
    settings = Settings.from_parameters(DEFAULTS.get_params() | chosen)
    solve(Watched(blocks, WINDOW), settings, [DEFAULTS.l1])
    return np.array(calls).T


def time_to_reach(target, times, losses):
    return times[losses <= target].min(initial=np.inf)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="of the simulation")
    parser.add_argument("--max-iter", type=int, default=3000, help="Adam's most steps")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    arguments = parser.parse_args()
    blocks = simulate(arguments.seed)
    print(
        "| Model | Adam's steps | Adam's loss | Adam (s) | Time to that loss (s) | "
        "Sooner | Sooner, to within 1% | Final loss | Whole fit (s) |\n"
        "|---|--:|--:|--:|--:|--:|--:|--:|--:|"
    )
    for model in arguments.models:
        with threadpool_limits(1):
            *adam, stopped = run_adam(model, blocks, arguments.max_iter)
            ours = run_ours(model, blocks)
        target, offset = adam[1].min(), model == "directional"
        slow, fast = (time_to_reach(target, *run) for run in (adam, ours))
        rough = np.divide(*(time_to_reach(1.01 * target, *run) for run in (adam, ours)))
        print(
            f"| {model} | {len(adam[0])}{'' if stopped else ' (limit)'} | "
            f"{target - offset:.5f} | {slow:.1f} | {fast:.2f} | {slow / fast:.1f}x | "
            f"{rough:.1f}x | {ours[1].min() - offset:.5f} | {ours[0, -1]:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
