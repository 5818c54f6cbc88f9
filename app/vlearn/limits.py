"""Stated limits, set well above real use, so that a mistake is refused at once."""

ACTIONS = 64
VARIABLES = 200
LEVELS = 100
LAGS = 48
FEATURES = 500
EXPRESSION_LENGTH = 4000
EXPRESSION_DEPTH = 60
NAME_LENGTH = 128
BODY_BYTES = 1 << 20
FILE_BYTES = 1 << 30
