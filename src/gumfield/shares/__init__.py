"""Class shares: as users request them, as a DGUM's scores, and held exactly in one map."""
