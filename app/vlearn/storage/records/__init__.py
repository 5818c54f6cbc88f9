"""Reading and writing one table each."""
