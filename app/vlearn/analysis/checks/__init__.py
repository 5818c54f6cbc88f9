"""Reasons to trust a result less, each with its cause and its cure."""
