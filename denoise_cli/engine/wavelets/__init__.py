"""The dual-tree complex wavelet transform and its shrinkage rules."""
