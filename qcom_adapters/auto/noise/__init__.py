"""Noise: finding it, and giving an answer that can be trusted in spite of it."""
