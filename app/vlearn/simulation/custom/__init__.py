"""Worlds that users bring: found from what they typed or passed, and checked at every step."""
