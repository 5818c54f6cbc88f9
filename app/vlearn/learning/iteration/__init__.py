"""The default search: policy iteration on a fitted model of what each action does.

docs/method.md follows these modules in order: `rows`, `robust`, `levels`, `model`, `selection`,
`effects`, `planning` and `improvement`.
"""
