"""Effects of actions and sample sizes: arrays in, arrays out."""
