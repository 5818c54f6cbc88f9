"""Work on blocks of patients, wherever they are kept: here, in local processes or on Dask."""

from vlearn.blocks.collection import Blocks, add
from vlearn.blocks.places import workers

__all__ = ["Blocks", "add", "workers"]
