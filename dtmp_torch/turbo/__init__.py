"""Turbo message passing: the messages, the linear step and the one loop. It knows no method."""
