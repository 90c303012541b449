"""The model before any record is seen: its terms, its trend and its transform."""
