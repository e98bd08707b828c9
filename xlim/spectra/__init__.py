"""Power spectra and covariances."""
