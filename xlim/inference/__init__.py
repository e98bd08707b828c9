"""From a measured spectrum to a number: expected spectra, band powers and fits."""
