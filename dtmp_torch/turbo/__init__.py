"""Turbo message passing: one loop, and the priors that are handed to it."""
