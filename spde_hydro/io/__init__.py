"""Readers and writers. A table is opened, recognised, planned, and then read by its plan."""
