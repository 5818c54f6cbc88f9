"""Readings from wearables and sensors, and the outcomes that are worked out from them."""
