"""Top-kriging (Skøien, Merz and Blöschl 2006)."""
