"""Every format becomes labelled xarray variables, and one step then gives them their roles."""

from lno_lightning.data.readers.loading import inspect_data, load_trajectories

__all__ = ["inspect_data", "load_trajectories"]
