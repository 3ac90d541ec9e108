"""Reads the input topics with a plain consumer, and turns them into frames for the first stage."""
