"""How long a stable state lasts under random kicks."""
