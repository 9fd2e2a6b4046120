"""The forms and cost formulas of Bannister and Cornwell (2011, arXiv:1109.3186), as plain reference code.

No search runs through these. They state what the fast path must agree with, and what `plan` compares it to.
"""
