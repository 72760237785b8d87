"""From MNE objects to labelled tensors."""
