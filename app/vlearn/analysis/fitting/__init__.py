"""From a study and its data to policies that may serve."""
