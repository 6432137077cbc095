"""The paper's two results tables, recomputed."""
