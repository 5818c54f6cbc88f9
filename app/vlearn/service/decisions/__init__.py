"""From a request to a stored decision, and what followed it."""
