"""A BIDS App for high-resolution fMRI of binocular vision.

The public interface is the command line and the files it writes. Of the Python names only those
in ``__all__`` here, and the simulator's calls that docs/simulator.md shows, are public.
"""

__version__ = "0.1.0"
__all__ = ["__version__"]
