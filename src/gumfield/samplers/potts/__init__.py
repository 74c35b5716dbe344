"""Potts fields, by Gibbs sampling."""
