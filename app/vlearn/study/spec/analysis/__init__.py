"""The tables that say how to learn from a study's data, and how to analyse it."""
