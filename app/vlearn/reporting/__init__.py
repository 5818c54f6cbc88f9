"""Results as words, charts and HTML, for commands, notebooks and pages alike."""
