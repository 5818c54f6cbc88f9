"""How each method did in a rehearsal, and the report of it."""
