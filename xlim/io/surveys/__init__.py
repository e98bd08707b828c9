"""The files that survey pipelines and simulators write."""
