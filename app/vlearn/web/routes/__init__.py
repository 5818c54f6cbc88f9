"""The pages, by who may open them."""
