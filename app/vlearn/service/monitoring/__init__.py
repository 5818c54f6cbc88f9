"""A study's health, its alerts, and who is told of them."""
