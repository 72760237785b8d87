"""One configuration of mne-bids-pipeline, which every site runs."""

# The study's recordings. Only the two folders differ between sites.
bids_root = "bids"
deriv_root = "bids/derivatives/mne-bids-pipeline"
task = "imagery"
conditions = ["left", "right"]
ch_types = ["eeg"]

# Keep the filters well outside the frequencies that will be analysed.
l_freq = 1.0
h_freq = 60.0
eeg_reference = "average"

# Wavelets need a margin on both sides of the times that will be analysed.
epochs_tmin = -1.5
epochs_tmax = 3.5
baseline = None

# Remove blinks. Without EOG channels, frontal electrodes stand in for them.
spatial_filter = "ica"
ica_n_components = 20
eog_channels = ["Fp1", "Fp2"]
random_state = 0
