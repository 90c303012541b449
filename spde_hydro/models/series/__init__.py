"""What the methods for hydrographs share: their results, duration curves and the filling of gaps."""
