"""Made-up river networks and their runoff."""
