"""Fitting the estimator's priors and noise levels on many packs."""
