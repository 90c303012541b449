"""From a prior and records to a posterior. No solver names a term."""
