"""TopREML (Müller and Thompson 2015)."""
