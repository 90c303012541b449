"""Records of flow: the plan for a table, and the stream that applies it and reduces days to years."""
