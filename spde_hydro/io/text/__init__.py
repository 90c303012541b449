"""What text means: the names of columns, numbers and dates."""
