"""Builds the HTML report and the live page, from forecast and alarm records alone."""
