"""How a site's recordings were made, as far as headers and signals tell."""

from collections.abc import Sequence
from dataclasses import dataclass

from mne_fcncp.inputs.filters import common_band
from mne_fcncp.tensors.recordings import Needs, Outline
from mne_fcncp.tensors.reference import describe_recorded


@dataclass(frozen=True)
class RecordingSettings:
    """A site's rates and cut-offs in Hz, its references, and its delay in seconds.

    The filters are the narrowest of any subject: 0 and infinity stand for none.
    ``reference`` is what the measure set, and empty if it kept the recorded one.
    """

    sfreqs: tuple[float, ...]
    highpass: float
    lowpass: float
    recorded_reference: str
    reference: str
    n_channels: int
    delay: float


def settings_of(
    outlines: Sequence[Outline], needs: Needs, n_channels: int
) -> RecordingSettings:
    """Sum up the recordings of a site, of which ``n_channels`` are analysed."""
    highpass, lowpass = common_band(one.info for one in outlines)
    return RecordingSettings(
        tuple(sorted({round(float(one.info["sfreq"]), 3) for one in outlines})),
        round(float(highpass), 4),  # files keep them in single precision
        round(float(lowpass), 4),
        describe_recorded([one.references for one in outlines]),
        ", ".join(needs.reference or ()),
        n_channels,
        needs.delay,
    )
