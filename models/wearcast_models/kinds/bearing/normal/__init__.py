"""Learns a part's healthy temperature, and computes each hour's excess over it.

`conditioning` runs the steps in order: `sampling` downsamples the readings and stores those of the
learning period, `learning` fits regressions to them, `models` computes residuals, and `features`
averages those by the hour. The two types of regression are in `static` and `one_step`.
"""
