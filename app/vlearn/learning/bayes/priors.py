"""Every prior of the model. docs/method.md has the same table. All is standardized."""

from vlearn.learning.bayes.regression import Scale

# The baseline of the utility.
INTERCEPT = Scale(100)
SLOPE = Scale(0.3)
CURVE = Scale(0.01, weight=2)
TREND = Scale(0.03)
CONFOUNDING = Scale(0.03)

# The effect that all treatments share.
MAIN = Scale(0.05)
MODIFIER = Scale(0.05)
NONLINEAR = Scale(0.01, weight=2)
DOSE = Scale(0.01, weight=2)
DRIFT = Scale(0.01, weight=2)
STALENESS = Scale(0.4)
LASTING = Scale(0.04)

# How a patient departs from the others.
PATIENT_LEVEL = Scale(0.1)
PATIENT_MAIN = Scale(0.05, weight=2)
PATIENT_MODIFIER = Scale(0.02, weight=3)

# The next state's slope on the state, and the value.
TRANSITION = Scale(0.02)
VALUE_SLOPE = Scale(1)
VALUE_CURVE = Scale(0.03, weight=2)

# Multiples of the effect's scales.
PART = 0.7  # how one treatment, or one part of treatments, departs from the shared effect
COMBINATION = 0.2  # how a combination departs from the sum of its parts
NEXT_STATE = 0.3  # the effect on the next state
DELAYED = 0.2  # the effect on its value that this misses
