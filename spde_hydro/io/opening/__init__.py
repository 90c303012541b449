"""The first step of reading: from bytes, frames and datasets to columns, a batch of rows at a time."""
