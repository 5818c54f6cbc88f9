"""Simulated worlds, baselines and rehearsed trials."""
