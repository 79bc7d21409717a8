"""Reading trajectories from files. What a file leaves ambiguous is refused, with the remedy."""

from lno_lightning.data.readers.loading import load_trajectories

__all__ = ["load_trajectories"]
