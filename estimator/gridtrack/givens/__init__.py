"""Sparse square-root-free Givens least squares. Matrices only, no power systems."""
