"""Adaptive mobile-health trials with V-learning."""
