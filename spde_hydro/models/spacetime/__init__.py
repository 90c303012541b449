"""Catchments as space-time filters (Skøien and Blöschl, 2006): variograms and hydrographs."""
