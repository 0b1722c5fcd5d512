"""From frames and formulas to arrays sorted by group, and back."""
