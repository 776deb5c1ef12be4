"""Policies: how one decision is taken. The public names are in `adp`."""
