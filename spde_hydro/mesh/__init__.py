"""Triangulations, finite elements, and projectors from nodes to areas and points."""
