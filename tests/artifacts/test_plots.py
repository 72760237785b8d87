import matplotlib.pyplot as plt
import numpy as np
import pytest


def texts(figure):
    return [text.get_text() for ax in figure.axes for text in ax.texts]


def test_a_row_shows_the_component_and_its_fate(denoiser):
    blink = denoiser.exclude[0]
    figure, axes = plt.subplots(1, 3)
    assert denoiser.plot_components(blink, axes=axes) is figure
    assert f"Component {blink} (eyes, excluded)" in texts(figure)
    image = axes[0].images[0].get_array()
    assert image.min() < 0 < image.max()
    activation = denoiser.activations_[blink]
    np.testing.assert_allclose(
        axes[2].lines[0].get_ydata(), activation / activation.max()
    )
    with pytest.raises(ValueError, match="5 x 3"):
        denoiser.plot_components(axes=axes)


def test_types_get_a_panel_each_and_bars_without_positions(case, fit_blinks):
    raw = case.raw.set_montage(None).rename_channels({"Fp1": r"Fp1 $\x$"})
    raw.set_channel_types(dict.fromkeys(raw.ch_names[10:], "seeg"))
    figure = fit_blinks(raw).plot_components([0, 1])
    figure.canvas.draw()
    assert [ax.get_title() for ax in figure.axes[:4]] == ["EEG", "sEEG", "", ""]
    assert len(figure.axes[0].patches) == 10
    assert "set_montage" in figure.axes[0].get_xlabel()
