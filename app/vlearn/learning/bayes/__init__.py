"""Bayesian V-learning: one hierarchical model of an action's advantage. See docs/method.md."""
