"""Who takes part in a study, and how they have fared."""
