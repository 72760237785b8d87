"""Draw the manual's pictures of real results, beside this file.

Run ``python docs/images/draw_results.py``, with ``MNE_FCNCP_TEST_DATA`` naming the
folder of recordings. The picture of the report needs Chromium. Afterwards, check that
what first-analysis.md and reading-components.md say of the pictures still holds.
"""

import os
import subprocess
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd

from mne_fcncp import ERSP, FCNCP, ITPC, JointNCP
from mne_fcncp.datasets import load_eegbci, load_eegbci_sites
from mne_fcncp.evaluation import Regions, compare_conditions, grand_average
from mne_fcncp.viz.style import COLORS, GREY, SEQUENTIAL, paper_style
from mne_fcncp.viz.topography import plot_topography

HERE = Path(__file__).parent


def save(figure, name, dpi=150):
    """Write a figure beside this file."""
    figure.savefig(HERE / f"{name}.png", dpi=dpi)
    plt.close(figure)


def draw_signals(name, title, times, signals):
    """Draw a few signals, given in volts by their labels."""
    figure, ax = plt.subplots(figsize=(6, 1.8), layout="constrained")
    for (label, signal), color, dash in zip(
        signals.items(), COLORS, ("-", "--"), strict=False
    ):
        ax.plot(times, 1e6 * signal, dash, color=color, label=label, linewidth=1)
    ax.set(title=title, xlabel="Time (s)", ylabel="Voltage (µV)", xmargin=0)
    figure.legend(loc="outside right center")
    save(figure, name)


def draw_decomposition(model, epochs, picks):
    """Draw one subject's data, and the four parts of two components."""
    figure = plt.figure(figsize=(8, 3))
    freqs, times = model.coords_["frequency"], model.coords_["time"]
    measure = ITPC(freqs, times=times, debias=True)
    maps = measure.fit_transform([epochs]).mean(["subject", "condition"])
    for depth, channel in enumerate(["FZ", "PO8", "P4"]):
        ax = figure.add_axes((0.1 - 0.022 * depth, 0.42 - 0.1 * depth, 0.15, 0.36))
        values = maps.sel(channel=channel)
        ax.pcolormesh(times, freqs, values, cmap=SEQUENTIAL, vmin=0, vmax=0.8)
        ax.text(0.96, 0.94, channel, ha="right", va="top", transform=ax.transAxes)
        ax.spines[:].set_visible(True)
        if depth < 2:
            ax.set(xticks=[], yticks=[])
    ax.set(xlabel="Time (s)", ylabel="Frequency (Hz)")
    title = "Phase coherence, for every\nsubject, condition and channel"
    figure.text(0.15, 0.85, title, ha="center")

    loadings = pd.concat(model.loadings_).groupby("subject").mean()
    titles = ["Loadings", "Scalp map", "Frequency profile", "Time course"]
    sign = {"ha": "center", "va": "center", "size": 14, "color": GREY}
    for row, (component, operator) in enumerate(zip(picks, "≈+", strict=True)):
        bottom = 0.57 - 0.42 * row
        axes = [figure.add_axes((0.33 + 0.17 * n, bottom, 0.13, 0.3)) for n in range(4)]
        figure.text(0.3, bottom + 0.15, operator, **sign)
        for n in range(3):
            figure.text(0.48 + 0.17 * n, bottom + 0.15, r"$\times$", **sign)
        axes[0].bar(range(len(loadings)), loadings[component], color=COLORS[0])
        axes[0].set(xticks=[], ylim=(0, loadings.max(axis=None)))
        plot_topography(model.shared_["channel"][:, component], model.info_, axes[1])
        axes[2].plot(freqs, model.shared_["frequency"][:, component], color=COLORS[0])
        axes[3].plot(times, model.shared_["time"][:, component], color=COLORS[0])
        labels = ["Subjects", "", "Frequency (Hz)", "Time (s)"]
        for ax, title, label in zip(axes, titles, labels, strict=True):
            ax.set(yticks=[], title="" if row else title, xlabel=label if row else "")
    save(figure, "decomposition")


def photograph_report(report):
    """Take a picture of the top of the report."""
    with tempfile.TemporaryDirectory() as folder:
        page = Path(folder) / "report.html"
        report.save(page, open_browser=False)
        options = (
            "--headless --no-sandbox --disable-gpu --disable-background-networking"
        )
        size = ["--window-size=1200,1000", "--hide-scrollbars"]
        target = f"--screenshot={HERE / 'report.png'}"
        command = ["chromium", *options.split(), *size, target, page.as_uri()]
        subprocess.run(command, check=True, capture_output=True)


def draw_front_page(model, averages, test):
    """Draw the first analysis in three panels."""
    figure, axes = plt.subplots(1, 3, figsize=(9, 2.5), layout="constrained")
    freqs, times = model.coords_["frequency"], model.coords_["time"]
    shared = model.shared_["frequency"][:, :1] @ model.shared_["time"][:, :1].T
    mesh = axes[0].pcolormesh(times, freqs, shared / shared.max(), cmap=SEQUENTIAL)
    figure.colorbar(mesh, label="ITPC, relative to peak", ticks=[0, 0.5, 1])
    axes[0].set(title="A shared response to the cue", xlim=(-0.4, 1), ylim=(3.5, 20))

    tfr = averages.tfr["right"]
    power = tfr.get_data("C3")[0]
    mesh = axes[1].pcolormesh(tfr.times, tfr.freqs, power, cmap="RdBu_r", clim=(-3, 3))
    figure.colorbar(mesh, label="Change of power (dB)")
    axes[1].set(title="Grand average: right hand, C3")
    for ax in axes[:2]:
        ax.set(xlabel="Time (s)", ylabel="Frequency (Hz)")
        ax.axvline(0, color=GREY, linestyle="--", linewidth=0.8)

    test.plot(axes=[axes[2]], show=False)
    axes[2].set_title(f"C3 minus C4: p = {test.table['p_value'].item():.3f}")
    save(figure, "first-analysis")


def draw_first_analysis(data):
    """Draw what first-analysis.md shows."""
    sites = load_eegbci_sites(data)
    model, averages = FCNCP(random_state=0).fit(sites), grand_average(ERSP(), sites)
    motor = {"channels": {"C3": 1, "C4": -1}, "fmin": 8, "fmax": 26}
    eyes = {"channels": {"F7": 1, "F8": -1}, "fmin": 4, "fmax": 7}
    motor |= {"tmin": 0.5, "tmax": 2.5}
    eyes |= {"tmin": 0.1, "tmax": 0.6}
    regions = Regions(ERSP(), {"motor": motor, "eyes": eyes})
    hand = compare_conditions(regions, sites, ["left", "right"])
    save(model.plot(show=False), "shared-responses")
    save(averages.plot(show=False), "grand-average", dpi=110)
    save(hand.plot(show=False), "lateralisation")
    motor_only = compare_conditions(Regions(ERSP(), {"motor": motor}), sites)
    draw_front_page(model, averages, motor_only)
    photograph_report(model.report(tests={"Lateralisation": hand}, averages=averages))


def draw_visual(data):
    """Draw a response and one subject's noise, in twenty people who view pictures."""
    people = sorted((data / "uci-visual").glob("sub-*"))
    names = ["lab-a", "lab-b", "lab-c"]
    sites = {name: people[start::3] for start, name in enumerate(names)}
    measure = ITPC(times=np.linspace(0, 0.8, 41), debias=True, missing="mask")
    model = JointNCP(measure=measure, random_state=0).fit(sites)
    ranked = JointNCP(10, measure=measure, random_state=0).fit(sites)
    noise = ranked.summary().query("peak_channel == 'C1'").index[-1]
    save(model.plot(0, show=False), "visual-response")
    save(ranked.plot(noise, show=False), "one-subject")

    epochs = {one.name: mne.read_epochs(next(one.rglob("*.fif"))) for one in people}
    mean = mne.grand_average([one.average() for one in epochs.values()])
    signals = {name: mean.get_data(name)[0] for name in ("P3", "P4")}
    draw_signals("visual-signals", "Mean of 20 subjects", mean.times, signals)
    carrier = pd.concat(ranked.loadings_).groupby("subject").mean()[noise].idxmax()
    loadings = pd.concat(model.loadings_).groupby("subject").mean()
    mean = epochs[carrier].average()
    signals = {"C1": mean.get_data("C1")[0]}
    draw_signals("one-subject-signals", f"Mean of {carrier}", mean.times, signals)
    draw_decomposition(model, epochs[loadings[0].idxmax()], [0, 1])


def draw_imagery(data):
    """Draw eye movements and the noise floor, in ten people cued left or right."""
    subjects = load_eegbci(range(1, 11), path=data)
    measure = ITPC(range(3, 31), times=np.linspace(-0.2, 0.8, 51), debias=True)
    model = JointNCP(6, measure=measure, random_state=0)
    model.fit({"lab-a": subjects[:5], "lab-b": subjects[5:]})
    maps = pd.DataFrame(model.shared_["channel"], model.coords_["channel"])
    save(model.plot(int(maps.loc["F7"].idxmax()), show=False), "eye-movement")
    save(model.plot(int(maps.std().idxmin()), show=False), "noise-floor")

    signals = {}
    for side in ("left", "right"):
        mean = mne.grand_average([one[side].average() for one in subjects])
        mean.crop(-0.2, 0.8).apply_baseline((None, 0))
        signals[f"Target on the {side}"] = (mean.get_data("F7") - mean.get_data("F8"))[
            0
        ]
    draw_signals("eye-signals", "F7 minus F8, mean of 10 subjects", mean.times, signals)


if __name__ == "__main__":
    mne.set_log_level("warning")
    with paper_style():
        draw_first_analysis(Path(os.environ["MNE_FCNCP_TEST_DATA"]))
        draw_visual(Path(os.environ["MNE_FCNCP_TEST_DATA"]))
        draw_imagery(Path(os.environ["MNE_FCNCP_TEST_DATA"]))
