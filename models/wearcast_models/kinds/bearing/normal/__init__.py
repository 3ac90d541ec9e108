"""This package learns a part's healthy temperature, and computes each hour's excess over it.

`conditioning` runs the steps in order: `sampling` downsamples the readings and collects the
baseline, `learning` fits the normal models, `models` computes residuals with them, and `features`
averages those by the hour. The two types of normal model are in `static` and `one_step`.
"""
